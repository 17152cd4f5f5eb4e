"""Several checkers, the answer "none of these", and files that must not be misread."""

import csv
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import torchcp_noise as tn
from tests.audit.cases import CLEAN, LOGITS, NAMES, audit, calibrated, plan

PLAN = plan(classes=NAMES)
ROWS, WORDS = PLAN.rows.tolist(), [NAMES[label] for label in CLEAN]
NONE = tn.NONE_OF_THESE


def filled(path, planned=PLAN, changes=(), **options):
    """A worksheet that was written, opened with pandas, answered and saved."""
    planned.write_worksheet(path, **options)
    in_workbook = path.suffix == ".xlsx"
    table = (pd.read_excel if in_workbook else pd.read_csv)(path)
    table["label"] = [dict(changes).get(row, WORDS[row]) for row in table.row]
    (table.to_excel if in_workbook else table.to_csv)(path, index=False)
    return path


def team(folder, changes=({}, {}, {})):
    paths = (folder / name for name in ("1.csv", "2.xlsx", "3.csv"))
    return [
        filled(path, PLAN, changes[i], part=(i + 1, 3), overlap=0.2) for i, path in enumerate(paths)
    ]


def test_parts_share_the_overlap_and_deal_out_the_rest_evenly(tmp_path):
    parts = [
        set(pd.read_csv(filled(tmp_path / f"{i}.csv", part=(i, 3), overlap=0.2)).row)
        for i in (1, 2, 3)
    ]
    shared = set.intersection(*parts)
    assert set.union(*parts) == set(ROWS)
    assert len(shared) == round(0.2 * len(ROWS))
    assert sum(map(len, parts)) == len(ROWS) + 2 * len(shared)
    assert max(map(len, parts)) - min(map(len, parts)) <= 1


def test_the_commonest_answer_wins_and_a_tie_is_none(tmp_path):
    first, _, third = paths = team(tmp_path)
    assert PLAN.read_worksheet(paths).agreement == 1
    a, b, c, *_ = shared = sorted(set(pd.read_csv(first).row) & set(pd.read_csv(third).row))
    wrong = {row: NAMES[CLEAN[row] - 1] for row in (a, b)}
    (again := tmp_path / "again").mkdir()
    paths = team(again, [{**wrong, c: "none of these"}, {b: "?", c: "None of these"}, {}])
    with (
        pytest.warns(UserWarning, match="1 of .* unanswered"),
        pytest.warns(UserWarning, match=f"tied.*: {b}\\."),
    ):
        found = PLAN.read_worksheet(paths)
    expected = CLEAN.clone().index_put_((torch.tensor([b, c]),), torch.tensor([-100, NONE]))
    assert found.answers.equal(expected[PLAN.rows])
    assert found.agreement == pytest.approx(1 - 5 / (3 * len(shared) - 2))
    assert pickle.loads(pickle.dumps(found)).agreement == found.agreement
    assert audit().agreement is None


@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_a_checkers_file_that_is_absent_or_doubled_is_named(tmp_path):
    paths = team(tmp_path)
    with pytest.warns(UserWarning, match="No file holds part 2 of 3"):
        PLAN.read_worksheet(paths[::2])
    with pytest.warns(UserWarning, match="all part 1 of 3"):
        PLAN.read_worksheet([*paths, filled(tmp_path / "copy.csv", part=(1, 3), overlap=0.2)])
    with pytest.raises(ValueError, match="twice"):
        PLAN.read_worksheet([*paths, paths[0]])


@pytest.mark.parametrize(
    "options", [{"part": (0, 2)}, {"part": (3, 2)}, {"part": 1}, {"overlap": 0.1}]
)
def test_a_part_that_does_not_exist_is_refused(options, tmp_path):
    with pytest.raises(ValueError, match="`part"):
        PLAN.write_worksheet(tmp_path / "a.csv", **options)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_the_sheet_of_a_plan_with_a_smaller_budget_is_refused(name, tmp_path):
    smaller = plan(classes=NAMES, budget=100)
    assert set(smaller.rows.tolist()) < set(ROWS)
    with pytest.raises(ValueError, match="They are for plan-"):
        PLAN.read_worksheet(filled(tmp_path / name, smaller))


OUTSIDE = torch.arange(2000) % 25 == 0
WITH_NONE = CLEAN.masked_fill(OUTSIDE, NONE)
IN_WORDS = [
    "None of these" if outside else word for word, outside in zip(WORDS, OUTSIDE, strict=True)
]


@pytest.mark.parametrize(
    "answers",
    [
        WITH_NONE,
        WITH_NONE.numpy().astype(float),
        IN_WORDS,
        pd.Series(IN_WORDS, dtype="category"),
        {row: [IN_WORDS[row]] for row in ROWS},
        [NONE if x == "None of these" else x for x in IN_WORDS],
        tn.Votes.from_annotators(np.array([IN_WORDS, IN_WORDS, WORDS]).T, classes=NAMES),
        tn.Votes(pd.get_dummies(pd.Series(IN_WORDS))),
    ],
    ids=range(8),
)
def test_none_of_these_is_an_answer_in_every_form(answers):
    assert PLAN.complete(answers).answers.equal(WITH_NONE[PLAN.rows])


def test_none_of_these_is_not_asked_again_and_is_a_miss_with_a_share():
    found = plan(budget=600).complete(WITH_NONE)
    assert not OUTSIDE[set_of(found.rows) & set_of(found.extend(LOGITS, budget=900).rows)].any()
    report = found.report(LOGITS)
    assert report.none_of_these.low < 0.04 < report.none_of_these.high < 0.08
    assert report.unanswered == 0
    assert "none of these" in str(report)
    assert found.coverage(torch.ones(2000, 4, dtype=torch.bool)).high < 0.99
    with pytest.warns(tn.SmallSampleWarning, match="not even every label covers"):
        assert calibrated(found, alpha=0.02)(LOGITS).all()


def set_of(rows):
    return torch.zeros(2000, dtype=torch.bool).index_fill(0, rows, True)


@pytest.mark.parametrize("form", ["column", "mapping", "series", "votes", "sheet"])
def test_a_second_round_may_correct_the_first(form, tmp_path):
    mistaken = CLEAN.clone().index_put_((PLAN.rows[:5],), (CLEAN[PLAN.rows[:5]] + 1) % 4)
    more = PLAN.complete(mistaken).extend(LOGITS, budget=300)
    given = pd.Series(WORDS)[more.rows.tolist() + ROWS[:5]]
    if form == "sheet":
        found = more.read_worksheet([filled(tmp_path / "1.csv"), filled(tmp_path / "2.csv", more)])
    else:
        forms = {"column": WORDS, "mapping": given.to_dict(), "series": given}
        found = more.complete(forms.get(form, tn.Votes(torch.eye(4)[CLEAN])))
    assert found.answers.equal(CLEAN[found.rows])


def test_merging_classes_keeps_the_checks():
    merged = PLAN.complete(WORDS).rename({"cat": "pet", "Éland": "wild", "dog": "pet"})
    assert merged.classes == ("pet", "wild", "sea lion")
    assert merged.answers.equal((CLEAN[PLAN.rows] - 1).clamp(min=0))
    outputs = torch.cat([LOGITS[:, :2].logsumexp(1, keepdim=True), LOGITS[:, 2:]], 1)
    _, low, high = merged.report(outputs).accuracy
    assert low < (outputs.argmax(1) == (CLEAN - 1).clamp(min=0)).float().mean() < high
    with pytest.raises(ValueError, match="names 'bird'"):
        merged.rename({"bird": "pet"})


@pytest.mark.parametrize("classes", [None, [3, 2, 1, 0], [10, 20, 30, 40]])
def test_numbers_that_a_tool_exports_as_text_are_classes(classes):
    planned, names = plan(classes=classes, labels=None), classes or range(4)
    found = planned.complete({row: [str(names[CLEAN[row]])] for row in planned.rows.tolist()})
    assert found.answers.equal(CLEAN[planned.rows])


def test_a_draft_beside_a_corrected_copy_is_refused(tmp_path):
    book = openpyxl.load_workbook(path := filled(tmp_path / "a.xlsx"))
    (copy := book.copy_worksheet(book.active)).title = "corrected"
    book.active["B1048576"].font = openpyxl.styles.Font(bold=True)
    book.active.title = "draft"
    book.save(path)
    assert PLAN.read_worksheet(path).answers.equal(CLEAN[PLAN.rows])
    copy["B2"] = NAMES[CLEAN[ROWS[0]] - 1]
    book.save(path)
    with pytest.raises(ValueError, match="'draft', 'corrected'"):
        PLAN.read_worksheet(path)


def test_a_file_that_is_cut_off_is_refused_and_a_long_text_is_not(tmp_path):
    lines = [f'{row},{"x" * 200_000 * (row == ROWS[0])},"{WORDS[row]}"' for row in ROWS]
    (path := tmp_path / "a.csv").write_text(text := "\n".join(["row,text,label", *lines]), "utf-8")
    assert PLAN.read_worksheet(path).answers.equal(CLEAN[PLAN.rows])
    assert csv.field_size_limit() == 131_072
    for content in (text[:-1], filled(tmp_path / "b.csv").read_text("utf-8")[:-4]):
        path.write_text(content, "utf-8")
        with pytest.raises(ValueError, match="cut off"):
            PLAN.read_worksheet(path)


def test_saving_never_destroys_a_sheet_and_errors_name_the_users_path(tmp_path):
    for path in team(tmp_path):
        before = path.read_bytes()
        with pytest.raises(FileExistsError, match="left alone"):
            PLAN.save(path)
        assert path.read_bytes() == before
    with pytest.raises(FileNotFoundError, match=r"nowhere.plan\.npz"):
        PLAN.save(tmp_path / "nowhere" / "plan.npz")


def test_no_flipped_bit_in_the_directory_of_a_saved_plan_goes_unnoticed():
    more = audit().extend(LOGITS, budget=300)
    content = more.to_bytes()
    for place in range(content.index(b"PK\x01\x02"), len(content)):
        damaged = content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]
        try:
            found = tn.AuditPlan.from_bytes(damaged, "The file")
        except ValueError:
            continue
        assert found.to_bytes() == content


@pytest.mark.parametrize("text", ["a;=1+1", "a\t=b", "a |=b"])
def test_a_text_is_one_cell_whichever_separators_are_on(text, tmp_path):
    PLAN.write_worksheet(tmp_path / "a.csv", {"text": [text] * 2000})
    assert f',"{text}",' in (tmp_path / "a.csv").read_text("utf-8")


def test_a_workbook_keeps_what_looks_like_an_escape_and_fits_long_texts(tmp_path):
    columns = {"file": ["tile_x1024_y2048.png"] * 2000, "text": ["😀" * 20_000] * 2000}
    plan(budget=9).write_worksheet(tmp_path / "a.xlsx", columns)
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert openpyxl.utils.escape.unescape(sheet["B2"].value) == columns["file"][0]
    assert len(sheet["C2"].value.encode("utf-16-le")) <= 2 * 32_767
    assert sheet.row_dimensions[2].height > 100


@pytest.mark.parametrize(
    "classes", [["a", "a ", "b", "c"], [1, "1", 2, 3], ["", "a", "b", "c"], ["-a", "'-a", "b", "c"]]
)
def test_classes_that_a_table_cannot_tell_apart_are_refused_at_once(classes, tmp_path):
    planned = plan(classes=classes, labels=None)
    for write in (planned.write_page, planned.write_worksheet):
        with pytest.raises(ValueError, match="cannot be told apart"):
            write(tmp_path / "a.html")


def test_a_report_prints_no_control_character():
    assert "\x1b" not in str(audit(classes=["\x1b[2J", *NAMES[1:]]).report(LOGITS))
