"""The page in Firefox, through Mozilla's own driver. Playwright drives only a build of its own."""

import shutil
import socket

import pytest

from tests.audit.cases import CLEAN, NAMES, plan

# The driver leaves files open, and uses old interfaces.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::DeprecationWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)


def test_keys_storage_and_the_download_work_in_firefox(tmp_path):
    driver = pytest.importorskip("marionette_driver")
    if (program := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        pytest.skip("No Firefox on the path.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (planned := plan(budget=12, classes=NAMES)).write_page(page := tmp_path / "check.html")
    saving = {"browser.download.folderList": 2, "browser.download.dir": str(tmp_path)}
    options = {
        "headless": True,
        "prefs": saving,
        "gecko_log": str(tmp_path),
        "workspace": str(tmp_path),
    }
    browser = driver.marionette.Marionette(bin=program, port=port, **options)
    count = len(planned.rows)
    try:
        browser.start_session()
        browser.navigate(page.as_uri())
        browser.find_element("id", "item").send_keys(
            "".join("1234"[x] for x in CLEAN[planned.rows])
        )
        browser.refresh()
        wait = driver.Wait(browser, timeout=20)
        wait.until(
            lambda _: browser.find_element("id", "count").text == f"{count} of {count} answered"
        )
        browser.find_element("id", "download").click()
        (path,) = wait.until(
            lambda _: [x for x in tmp_path.glob("answers-*.csv") if x.stat().st_size]
        )
    finally:
        browser.cleanup()
        browser.instance.profile.cleanup()
    assert planned.read_worksheet(path).answers.equal(CLEAN[planned.rows])
