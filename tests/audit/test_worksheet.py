import csv
import io

import pandas as pd
import pytest

from tests.audit.cases import CLEAN, NAMES, WEAK, plan

PLAN = plan(budget=30, classes=NAMES)
ROWS, ANSWERS = PLAN.rows.tolist(), CLEAN[PLAN.rows]
TABLE = [["row", "text", "label"]]
TABLE += [[row, 'a, "b";\nc', NAMES[label]] for row, label in zip(ROWS, ANSWERS, strict=True)]


def sheet(table=TABLE, encoding="utf-8", **options):
    text = io.StringIO()
    csv.writer(text, **options).writerows(table)
    return text.getvalue().encode(encoding)


def changed(line, column, value):
    return sheet(
        [
            [value if (i, j) == (line, column) else c for j, c in enumerate(cells)]
            for i, cells in enumerate(TABLE)
        ]
    )


def read(raw, folder, planned=PLAN, **options):
    (folder / "sheet.csv").write_bytes(raw)
    return planned.read_worksheet(folder / "sheet.csv", **options).answers


FORMS = {
    "plain": sheet(),
    "mark": sheet(encoding="utf-8-sig"),
    "utf-16": sheet(encoding="utf-16", delimiter="\t"),
    "semicolons": b"sep=;\r\n" + sheet(delimiter=";"),
    "title": sheet([["Checks, row by row"], [], *TABLE, [], ["", "done on Monday"]]),
    "sorted": sheet([TABLE[0], *sorted(TABLE[1:], key=lambda cells: cells[2])]),
    "columns": sheet([[label, "note", row] for row, _, label in TABLE]),
    "case and spaces": sheet([[f" {cell}\xa0".upper() for cell in cells] for cells in TABLE]),
    "floats": sheet([TABLE[0], *([f"{row}.0", text, label] for row, text, label in TABLE[1:])]),
    "thousands": sheet([TABLE[0], *([f"{row:,}", text, label] for row, text, label in TABLE[1:])]),
    "old line ends": sheet(lineterminator="\r", quoting=csv.QUOTE_ALL),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_sheet_reads_the_same_however_it_was_saved(name, tmp_path):
    assert read(FORMS[name], tmp_path).equal(ANSWERS)


def test_numbers_are_labels_too(tmp_path):
    for classes, typed in (
        (None, "0 1.0 2,00 3"),
        ([-1, 1, 10, 17], "-1 +1 1e1 17.0"),
        (["007", "08", "9", "x"], "7 08 9.0 X"),
    ):
        table = [
            ["row", "label"],
            *([row, typed.split()[x]] for row, x in zip(ROWS, ANSWERS, strict=True)),
        ]
        assert read(
            sheet(table), tmp_path, plan(budget=30, classes=classes, labels=_weak(classes))
        ).equal(ANSWERS)


def _weak(classes):
    return WEAK if classes is None else [classes[x] if x >= 0 else None for x in WEAK.tolist()]


def test_a_legacy_code_page_needs_naming_only_for_the_labels(tmp_path):
    with pytest.raises(ValueError, match=r"line \d+: .* not UTF-8"):
        read(sheet(encoding="cp1252"), tmp_path)
    assert read(sheet(encoding="cp1252"), tmp_path, encoding="cp1252").equal(ANSWERS)


@pytest.mark.parametrize("cell", ["", "?", "N/A", "unsure"])
def test_an_empty_label_is_no_answer(cell, tmp_path):
    with pytest.warns(UserWarning, match="1 of .* unanswered"):
        assert read(changed(1, 2, cell), tmp_path)[0] == -100


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (changed(2, 2, "sealion"), "line 4: .*'sealion'.* nearest is 'sea lion'"),
        (changed(1, 2, "1"), "line 2: .*none of the classes"),
        (
            sheet([*TABLE[:2], [ROWS[0], "", NAMES[ANSWERS[0] - 1]], *TABLE[2:]]),
            "4 repeats row .* 2",
        ),
        (changed(1, 0, ROWS[0] + 1), "line 2: .*another plan's"),
        (changed(1, 0, ""), "line 2: '' is no row number"),
        (changed(0, 2, "answer"), "headings 'row' and 'label'"),
        (changed(0, 1, "Label"), "'label' twice"),
        (sheet(TABLE[:-1]), rf"1 of the plan's rows are missing \({ROWS[-1]}\).*deleted"),
        (sheet([*TABLE[:-1], [ROWS[-1], "a", "cat", "dog"]]), "more cells than the header"),
        (b"PK\x03\x04" + bytes(30), "workbook.*CSV UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_sheet_is_refused_with_its_line_and_a_remedy(raw, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(raw, tmp_path)


@pytest.mark.parametrize(
    ("text", "shown"),
    [*((x, f"'{x}") for x in ("=1+1", "+1", "-a", "@b", " =c")), ("é", "é"), (-2, "-2")],
)
def test_the_sheet_shows_the_users_columns_as_text_and_no_guess(text, shown, tmp_path):
    PLAN.write_worksheet(
        tmp_path / "sheet.csv",
        {"=text": [text] * 2000, "id": pd.Series(range(2000), range(5, 2005))},
    )
    table = list(csv.reader(io.StringIO((tmp_path / "sheet.csv").read_text("utf-8-sig"))))
    assert [cells[:-1] for cells in table] == [
        ["row", "'=text", "id", "label"],
        *([str(r), shown, str(r), ""] for r in ROWS),
    ]


def test_writing_replaces_a_blank_sheet_and_nothing_else(tmp_path):
    path = tmp_path / "sheet.csv"
    plan(1).write_worksheet(path)
    PLAN.write_worksheet(path)
    assert pd.read_csv(path).row.tolist() == ROWS
    for raw in (*FORMS.values(), b"some other file"):
        path.write_bytes(raw)
        with pytest.raises(FileExistsError, match="left alone"):
            PLAN.write_worksheet(path)
        assert path.read_bytes() == raw
    for columns, message in (({"Label": CLEAN}, "own column"), ({"text": ROWS}, "all 2,000 rows")):
        with pytest.raises(ValueError, match=message):
            PLAN.write_worksheet(tmp_path / "other.csv", columns)
