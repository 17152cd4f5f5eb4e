"""The workbook, and what spreadsheets do to a worksheet."""

import datetime
import sys

import openpyxl
import pandas as pd
import pytest
import torch

import torchcp_noise as tn
from tests.audit.cases import CLEAN, LOGITS, plan

CLASSES = ["1.1", "1.10", "1-2", "=a, b"]
PLAN = plan(budget=30, classes=CLASSES, labels=None)
ROWS, ANSWERS = PLAN.rows.tolist(), CLEAN[PLAN.rows]
TEXTS = ["=1+1 \x0b\ud800 é"] * 2000


def filled(path, column=4, **changes):
    PLAN.write_worksheet(path, {"=text": TEXTS, "id": torch.arange(2000) + 10**17})
    book = openpyxl.load_workbook(path)
    for line, label in enumerate(ANSWERS, 2):
        book.active.cell(line, column, CLASSES[label]).data_type = "s"
    for cell, value in changes.items():
        book.active[cell] = value
    book.save(path)
    return path


def test_the_workbook_has_text_cells_and_a_list_of_the_classes(tmp_path):
    PLAN.write_worksheet(tmp_path / "a.xlsx", {"=text": TEXTS, "id": torch.arange(2000) + 10**17})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    header, first, *_ = (sheet := book.worksheets[0]).values
    assert header == ("row", "=text", "id", "label", "plan_id")
    assert first[:4] == (ROWS[0], "=1+1 ? é", str(10**17 + ROWS[0]), None)
    assert not any(cell.data_type == "f" for page in book for row in page for cell in row)
    assert {cell.number_format for cell in sheet["D"]} == {"@"}
    (rule,) = sheet.data_validations.dataValidation
    assert (rule.formula1, str(rule.sqref)) == ("classes!$A$1:$A$5", f"D2:D{len(ROWS) + 1}")
    assert [name for (name,) in book["classes"].values] == [*CLASSES, "none of these"]


def test_classes_that_are_equal_as_numbers_stay_apart(tmp_path):
    assert PLAN.read_worksheet(filled(tmp_path / "a.xlsx")).answers.equal(ANSWERS)


def test_a_workbook_that_pandas_wrote_is_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as file:
        pd.DataFrame({"note": ["first"]}).to_excel(file, sheet_name="notes")
        pd.DataFrame({"Row": ROWS, "answer": ANSWERS.double()}).to_excel(file, sheet_name="b")
    found = plan(budget=30, labels=None).read_worksheet(tmp_path / "a.xlsx", label="answer")
    assert found.answers.equal(ANSWERS)


def test_a_csv_warns_of_classes_that_are_equal_as_numbers(tmp_path):
    with pytest.warns(UserWarning, match=r"'1.1', '1.10' include equal numbers.*a\.xlsx"):
        PLAN.write_worksheet(tmp_path / "a.csv")
    pd.DataFrame({"row": ROWS, "label": [CLASSES[x] for x in ANSWERS]}).to_csv(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="equal numbers.*check those answers"):
        PLAN.read_worksheet(tmp_path / "a.csv")


def test_a_workbook_warns_of_them_only_if_a_number_was_pasted_in(tmp_path):
    with pytest.warns(UserWarning, match="equal numbers"):
        PLAN.read_worksheet(filled(tmp_path / "a.xlsx", D2=1.10))


@pytest.mark.filterwarnings("ignore:.*equal numbers")
@pytest.mark.parametrize("typed", ["2-Jan", "Jan-02", "01/02/26", "2026-01-02", "01.02.2026"])
def test_a_date_is_named_as_the_cause(typed, tmp_path):
    pd.DataFrame({"row": ROWS, "label": typed}).to_csv(tmp_path / "a.csv")
    for path in (tmp_path / "a.csv", filled(tmp_path / "a.xlsx", D2=datetime.date(2026, 1, 2))):
        with pytest.raises(ValueError, match=r"line 2: .*into a date") as caught:
            PLAN.read_worksheet(path)
        assert "nearest" not in str(caught.value)


@pytest.mark.parametrize("form", ["{:,}", "{:.3f}"])
def test_three_zeros_are_thousands_unless_every_row_has_them(form, tmp_path):
    planned = tn.plan_audit(LOGITS, budget=5000)
    assert 1000 in planned.rows or 1 in planned.rows
    table = {"row": map(form.format, planned.rows.tolist()), "label": CLEAN[planned.rows].tolist()}
    pd.DataFrame({**table, "row": list(table["row"])}).to_csv(tmp_path / "a.csv")
    assert planned.read_worksheet(tmp_path / "a.csv").answers.equal(CLEAN[planned.rows])


@pytest.mark.parametrize("column", [2, 4, 6], ids=["the user's", "label", "added"])
def test_answers_in_any_column_of_a_workbook_are_never_overwritten(column, tmp_path):
    path = filled(tmp_path / "a.xlsx", column, F1="mine")
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="left alone"):
        PLAN.write_worksheet(path, {"=text": TEXTS})
    assert path.read_bytes() == before


@pytest.mark.parametrize("order", [["row", "mine", "label"], ["row", "label", "mine"]])
def test_answers_in_an_added_column_are_named_and_never_overwritten(order, tmp_path):
    planned, path = plan(budget=30, labels=None), tmp_path / "a.csv"
    pd.DataFrame({"row": ROWS, "label": "", "mine": ANSWERS})[order].to_csv(path, index=False)
    with pytest.raises(FileExistsError):
        planned.write_worksheet(path)
    with pytest.raises(ValueError, match=r"'label' is empty.* pass `label='mine'`"):
        planned.read_worksheet(path)
    assert planned.read_worksheet(path, label="mine").answers.equal(ANSWERS)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_blank_sheet_is_replaced_whatever_columns_it_showed(name, tmp_path):
    plan(1).write_worksheet(tmp_path / name, {"text": TEXTS, "batch": CLEAN})
    before = (tmp_path / name).read_bytes()
    plan(2).write_worksheet(tmp_path / name, {"batch": CLEAN})
    assert (tmp_path / name).read_bytes() != before


def test_repeated_rows_that_agree_are_fine(tmp_path):
    table = pd.DataFrame({"row": ROWS * 3, "label": ANSWERS.tolist() * 2 + [""] * len(ROWS)})
    table.to_csv(tmp_path / "a.csv")
    assert plan(budget=30, labels=None).read_worksheet(tmp_path / "a.csv").answers.equal(ANSWERS)


def test_without_openpyxl_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="`sheets` extra"):
        PLAN.write_worksheet(tmp_path / "a.xlsx")
