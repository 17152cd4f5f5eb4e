import re

from tests.helpers import METHODS
from torchcp_noise import demo


def test_the_demo_shows_every_method_with_smaller_sets_than_standard(capsys, tmp_path):
    demo.main(["--splits", "3", "--page", str(page := tmp_path / "check.html")])
    text = capsys.readouterr().out
    assert re.search(rf"precision.*weak labels' accuracy.*open {re.escape(str(page))}", text, re.S)
    assert "data:image/png" in page.read_text("utf-8")
    rows = re.findall(r"^(.+?) +(\d\.\d+) +(\d+\.\d+)$", text, re.MULTILINE)
    found = {name: (float(coverage), float(size)) for name, coverage, size in rows}
    with_checks = ["the checks alone", "audit", "audit.learn"]
    assert set(found) == {"standard, clean labels", *METHODS, "no checks, exact T", *with_checks}
    assert found["no checks, exact T"][0] < 0.8 < 0.86 < min(found[x][0] for x in with_checks)
    assert found["audit.learn"][1] < 0.7 * found["the checks alone"][1]
    assert found["asymptotic+"][0] > 0.88
    assert found["asymptotic+"][1] < found["standard"][1] / 2
