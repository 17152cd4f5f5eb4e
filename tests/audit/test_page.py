"""The page, in a real browser."""

import os
import shutil

import pandas as pd
import pytest
import torch

import torchcp_noise as tn
from tests.audit.cases import CLEAN, LOGITS, NAMES, plan, threshold

PLAN = plan(budget=12, classes=NAMES)
ROWS, ANSWERS = PLAN.rows.tolist(), CLEAN[PLAN.rows]
TEXTS = {"text": [f"text {row}" for row in range(2000)]}
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def chromium():
    """Playwright's launcher, and the options that start this machine's browser."""
    api = pytest.importorskip("playwright.sync_api")
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    with api.sync_playwright() as driver:
        found = next(
            filter(None, map(shutil.which, (*names, driver.chromium.executable_path))), None
        )
        if found is None:
            pytest.skip("No browser. Run `playwright install chromium`, or set CHROMIUM to one.")
        yield driver.chromium, {"executable_path": found, "args": FLAGS}


@pytest.fixture(scope="module")
def browser(chromium):
    with chromium[0].launch(**chromium[1]) as started:
        yield started


@pytest.fixture
def visit(browser, tmp_path):
    """Writes a plan's page and opens it. Afterwards, no page may have erred or asked for more."""
    faults, context = [], browser.new_context()
    context.set_default_timeout(20_000)
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("console", lambda message: faults.append(message.text))
    context.on("request", lambda r: r.is_navigation_request() or faults.append(r.url))

    def opened(planned=PLAN, columns=TEXTS, before="", **options):
        planned.write_page(tmp_path / "check.html", columns, **options)
        tab = context.new_page()
        tab.add_init_script(before)
        tab.goto((tmp_path / "check.html").as_uri())
        return tab

    opened.faults = faults
    yield opened
    context.close()
    assert faults == []


def button(tab, name):
    return tab.get_by_role("button", name=name, exact=True)


def download(tab, path):
    with tab.expect_download() as started:
        button(tab, "Download answers").click()
    started.value.save_as(path)
    return path


def shown_row(tab):
    return int(tab.inner_text("#place").split("row ")[1])


def given(tab):
    """The answer that the overview names for each row."""
    button(tab, "Overview").click()
    texts = tab.locator("#rows button").all_inner_texts()
    button(tab, "Back to the row").click()
    return [text.partition(". ")[2] for text in texts]


def load(tab, path):
    tab.set_input_files("#file", path)
    tab.get_by_text(path.name).wait_for()
    return tab.inner_text("#message")


def test_clicks_and_keys_lead_to_a_calibrated_layer(visit, tmp_path):
    planned = plan(budget=40, classes=NAMES)
    tab = visit(planned, images=torch.rand(2000, 3, 8, 8), instructions="Name the animal.")
    assert tab.get_by_text("Name the animal.").is_visible()
    assert tab.locator("#image").bounding_box()["height"] > 200
    for place, row in enumerate(planned.rows.tolist()):
        assert tab.inner_text("#texts dd") == f"text {row}"
        if place < 4:
            button(tab, NAMES[CLEAN[row]]).click()
        else:
            tab.keyboard.press("1234"[CLEAN[row]])
    assert "Every row has an answer" in tab.inner_text("#summary")
    found = planned.read_worksheet(download(tab, tmp_path / "answers.csv"))
    assert found.answers.equal(CLEAN[planned.rows])
    assert threshold(found) == threshold(planned.complete(CLEAN))


def test_a_checker_can_go_back_skip_and_give_up(visit, tmp_path):
    tab = visit()
    for key in ("1", "ArrowLeft", "2", "ArrowRight", "Control+3"):
        tab.keyboard.press(key)
    button(tab, "Can't tell").click()
    assert "less precise" in tab.inner_text("#cost")
    button(tab, "cat").dblclick()
    tab.keyboard.down("4"), tab.keyboard.down("4"), tab.keyboard.up("4")
    button(tab, "Overview").click()
    listed = ["1. dog", "2. open", "3. can't tell", "4. cat", "5. sea lion", "6. open"]
    assert tab.locator("#rows button").all_inner_texts()[:6] == listed
    button(tab, "1. dog").click()
    assert button(tab, "dog").get_attribute("aria-pressed") == "true"
    with pytest.warns(UserWarning, match="unanswered"):
        found = PLAN.read_worksheet(download(tab, tmp_path / "answers.csv"))
    assert found.answers[:6].tolist() == [1, -100, -100, 0, 3, -100]


# The database opens only once the test calls `openDatabase`.
SLOW_DISK = """
const open = indexedDB.open.bind(indexedDB);
indexedDB.open = (...given) => {
  const held = {};
  window.openDatabase = () => new Promise((resolve) => {
    const request = open(...given);
    request.onupgradeneeded = () => Object.assign(held, {result: request.result}).onupgradeneeded();
    request.onsuccess = () => resolve(Object.assign(held, {result: request.result}).onsuccess());
  });
  return held;
};
"""


def test_a_slow_disk_does_not_move_the_checker_off_a_row(visit):
    tab = visit(before=SLOW_DISK)
    tab.keyboard.press("1")
    tab.keyboard.press("ArrowLeft")
    # A write ends after the reads that began before it.
    tab.evaluate("openDatabase().then(() => write([['torchcp_noise', '']]))")
    tab.keyboard.press("2")
    assert given(tab)[:2] == ["dog", "open"]


def test_answers_outlast_a_closed_browser(chromium, tmp_path):
    PLAN.write_page(tmp_path / "check.html")
    for answered in (0, 2):
        with chromium[0].launch_persistent_context(tmp_path / "profile", **chromium[1]) as context:
            (tab := context.new_page()).goto((tmp_path / "check.html").as_uri())
            assert shown_row(tab) == ROWS[answered]
            tab.keyboard.type("12")
            tab.reload()
            assert shown_row(tab) == ROWS[answered + 2]


def test_two_plans_never_share_answers_and_two_tabs_lose_none(visit):
    first, second = visit(), visit()
    first.keyboard.type("12")
    second.get_by_text("2 of").wait_for()
    assert shown_row(second) == ROWS[2]
    second.keyboard.type("3")
    assert given(visit())[:4] == ["cat", "dog", "Éland", "open"]
    same_rows = plan(budget=12, classes=NAMES[::-1])
    assert same_rows.rows.equal(PLAN.rows)
    assert visit(same_rows).inner_text("#count").startswith("0 of")


def test_refused_storage_is_announced_and_the_page_still_works(visit):
    assert visit().locator("#storage").is_hidden()
    tab = visit(
        before="Storage.prototype.setItem = IDBFactory.prototype.open = () => { throw 1; };"
    )
    tab.get_by_text("not saved").wait_for()
    tab.keyboard.type("12")
    assert tab.inner_text("#count").startswith("2 of")


def test_a_file_of_answers_resumes_elsewhere_and_replaces_none_unasked(visit, tmp_path):
    tab = visit()
    tab.keyboard.type("34?")
    path = download(tab, tmp_path / "answers.csv")
    tab.once("dialog", lambda dialog: dialog.accept())
    button(tab, "Overview").click(), button(tab, "Clear all answers").click()
    tab.keyboard.press("1")
    asked = []
    tab.once("dialog", lambda dialog: (asked.append(dialog.message), dialog.dismiss()))
    assert "not loaded" in load(tab, path)
    assert f"row {ROWS[0]}." in asked[0]
    assert given(tab)[:2] == ["cat", "open"]
    tab.once("dialog", lambda dialog: dialog.accept())
    assert load(tab, path.rename(tmp_path / "again.csv")).startswith("Loaded 3")
    assert given(tab)[:4] == ["Éland", "sea lion", "can't tell", "open"]
    (other := tmp_path / "other.csv").write_text(f"row;label\n{ROWS[5]};cat\n{ROWS[0] + 1};cat")
    assert "another plan" in load(tab, other)
    assert tab.inner_text("#count").startswith("3 of")


def test_users_words_stay_text_and_no_request_is_allowed(visit, tmp_path):
    markup = "</script><!--<b>$data</b> ${x} \u2028"
    classes = [markup, '=a,"b"', "?", "two\nlines"]
    planned = plan(budget=12, classes=classes, labels=None)
    tab = visit(planned, {markup: [markup] * 2000}, instructions=markup)
    for place in ("#instructions", "#texts dt", "#texts dd", "#classes button >> nth=0"):
        assert tab.text_content(place) == markup
    assert tab.locator("b").count() == 0
    tab.keyboard.type("1234?")
    with pytest.warns(UserWarning, match="unanswered"):
        found = planned.read_worksheet(download(tab, tmp_path / "answers.csv"))
    assert found.answers[:5].tolist() == [0, 1, 2, 3, -100]
    assert load(tab, tmp_path / "answers.csv").startswith("Loaded 5")
    # Without the policy, this would succeed.
    assert tab.evaluate("fetch('data:,x').then(() => 'fetched', () => 'refused')") == "refused"
    assert "Content Security Policy" in "".join(visit.faults)
    visit.faults.clear()


def test_a_thousand_classes_are_searched_and_fit_a_phone(visit, tmp_path):
    classes = [f"Kïnd {999 - k}" for k in range(1000)]
    planned = tn.plan_audit(torch.randn(300, 1000), budget=20, classes=classes)
    tab = visit(planned, {"text": ["word" * 300 + " word" * 3000] * 300})
    tab.set_viewport_size({"width": 360, "height": 700})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
    tab.keyboard.type("kind 12")
    assert tab.locator("#classes button").count() == 20
    tab.keyboard.press("Enter"), tab.keyboard.type("nd 500"), button(tab, "Kïnd 500").click()
    tab.keyboard.type("kind 99"), tab.keyboard.press("ArrowDown"), tab.keyboard.press("Enter")
    labels = pd.read_csv(download(tab, tmp_path / "answers.csv")).label
    assert labels.dropna().tolist() == ["Kïnd 12", "Kïnd 500", "Kïnd 999"]


def test_corrections_land_on_consecutive_rows_and_stray_keys_answer_nothing(visit):
    tab = visit()
    for key in ("1", "1", "1", "ArrowLeft", "ArrowLeft", "2", "3"):
        tab.keyboard.press(key)
    button(tab, "sea lion").dblclick()
    tab.keyboard.type("   "), tab.keyboard.press("Enter"), tab.keyboard.press("!")
    assert given(tab)[:6] == ["cat", "dog", "Éland", "sea lion", "none of these", "open"]
    tab.keyboard.press("ArrowLeft")
    assert tab.inner_text("#given") == "Your answer: none of these"
    tab.keyboard.press("Delete")
    assert given(tab)[3:5] == ["sea lion", "open"]


def test_a_name_is_typed_wherever_the_focus_is_and_found_by_its_words(visit):
    classes = ["catamaran", "tabby cat", "golden_hamster_baby", "space", *"abcdefghijklmnop"]
    tab = visit(tn.plan_audit(torch.randn(2000, 20), budget=20, classes=classes))
    for typed in ("space", "cat", "Hamster, gólden"):
        tab.click("#item"), tab.keyboard.type(typed), tab.keyboard.press("Enter")
    tab.keyboard.type("a")
    enter = "new KeyboardEvent('keydown', {key: 'Enter', keyCode: 229, bubbles: true})"
    tab.evaluate(f"document.getElementById('search').dispatchEvent({enter})")
    assert given(tab)[:4] == ["space", "tabby cat", "golden_hamster_baby", "open"]


def test_a_page_whose_texts_have_changed_says_which_answers_are_stale(visit):
    visit().keyboard.type("123")
    tab = visit(columns={"text": [x + "!" * (i == ROWS[1]) for i, x in enumerate(TEXTS["text"])]})
    assert f"row {ROWS[1]}." in tab.inner_text("#changed")
    button(tab, "Clear those answers").click()
    assert given(tab)[:3] == ["cat", "open", "Éland"]
    assert tab.locator("#changed").is_hidden()


def test_answers_outlast_a_killed_browser(chromium, tmp_path):
    PLAN.write_page(tmp_path / "check.html")
    with chromium[0].launch_persistent_context(tmp_path / "profile", **chromium[1]) as context:
        (tab := context.new_page()).goto((tmp_path / "check.html").as_uri())
        tab.keyboard.type("1234123")
        tab.evaluate("diskTexts()")  # It runs after the writes.
        # What is on the disk while the browser still runs is what a crash would leave.
        shutil.copytree(
            tmp_path / "profile",
            tmp_path / "left",
            ignore=shutil.ignore_patterns("Single*", "Local Storage"),
        )
    with chromium[0].launch_persistent_context(tmp_path / "left", **chromium[1]) as context:
        (tab := context.new_page()).goto((tmp_path / "check.html").as_uri())
        tab.get_by_text(f"7 of {len(ROWS)} answered").wait_for()
        assert shown_row(tab) == ROWS[7]


def test_a_download_is_known_by_its_plans_id_on_both_sides(visit, tmp_path):
    other = plan(budget=12, classes=NAMES, outputs=LOGITS + 1e-3 * CLEAN[:, None] * LOGITS)
    assert other.rows.equal(PLAN.rows)
    tab = visit()
    tab.keyboard.type("12")
    with tab.expect_download() as started:
        tab.keyboard.press("Control+s")
    started.value.save_as(path := tmp_path / started.value.suggested_filename)
    assert pd.read_csv(path).plan_id[0] in path.name
    assert "still open" in tab.inner_text("#message")
    assert "another plan" in load(visit(other), path)
    with pytest.raises(ValueError, match="another plan's"):
        other.read_worksheet(path)


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("My checks\n\nROW;Label\n{}.0; SEA LION", "Loaded 1"),
        ('row,label\r\n{},"dog"\r\n', "Loaded 1"),
        ('row,label\n{},"dog', "cut off"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_page_loads_what_python_reads(text, outcome, encoding, visit, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.format(ROWS[0]).encode(encoding))
    assert outcome in load(visit(), tmp_path / "a.csv")


@pytest.mark.filterwarnings("ignore:.*unanswered")
@pytest.mark.parametrize(
    "classes",
    [
        ["-A", "-a", "+", "'b"],
        ["?", "unsure", "n/a", "unknown"],
        ["None of these", "??", "a\r\nb", "-100"],
    ],
)
def test_awkward_classes_come_back_intact(classes, visit, tmp_path):
    tab = visit(planned := plan(budget=12, classes=classes, labels=None))
    tab.keyboard.type("1234?!")
    path = download(tab, tmp_path / "answers.csv")
    assert planned.read_worksheet(path).answers[:6].tolist() == [0, 1, 2, 3, -100, tn.NONE_OF_THESE]
    assert load(tab, path).startswith("Loaded 6")


def test_on_a_phone_the_buttons_stay_put_and_each_paragraph_has_its_direction(visit):
    texts = [
        "BBC: مرحبا بكم في الأخبار\nHello" + " word" * 900 * (row == ROWS[0]) for row in range(2000)
    ]
    tab = visit(columns={"text": texts})
    tab.set_viewport_size({"width": 360, "height": 700})
    assert [x.get_attribute("dir") for x in tab.locator("#texts dd div").all()] == ["rtl", "ltr"]
    tab.click("#more")
    before = button(tab, "cat").bounding_box()
    tab.keyboard.press("1")
    assert button(tab, "cat").bounding_box() == before
    assert tab.locator("#more").is_hidden()


def test_a_row_takes_several_tags_or_none(visit, tmp_path):
    planned = tn.multilabel.plan_audit(LOGITS, budget=6, classes=NAMES)
    tab = visit(planned)
    button(tab, "sea lion").click(), button(tab, "cat").click(), button(tab, "Done").click()
    tab.keyboard.type("232"), tab.keyboard.press("Enter"), tab.keyboard.press("Enter")
    button(tab, "No tags").click(), tab.keyboard.type("?1")
    with pytest.warns(UserWarning, match="3 of 6 checks are unanswered"):
        found = planned.read_worksheet(path := download(tab, tmp_path / "answers.csv"))
    assert found.answers[:4].tolist() == [[1, 0, 0, 1], [0, 0, 1, 0], [0] * 4, [-100] * 4]
    assert load(tab, path).startswith("Loaded 4")
