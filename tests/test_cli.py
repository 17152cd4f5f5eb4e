"""The command line, from tables as people save them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import torchcp_noise as tn
from benchmarks.data import seeded, simulated_logits
from torchcp_noise_cli import main

NAMES = ["cat", "Dog", "<b>Éland", "=sea lion"]
LOGITS, CLEAN = simulated_logits(2400, 4, 0)
NOISY = tn.NoiseModel.randomized_response(4, 0.3).corrupt(CLEAN, seeded(1))
TABLE = pd.DataFrame(LOGITS.softmax(1).double().numpy().round(6), columns=[f"p_{x}" for x in NAMES])
TABLE["ticket"] = [f"{row:05}" for row in range(2400)]
TABLE["text"] = [f'=text, "{row}";\nmore' for row in range(2400)]
TABLE["llm"] = [None if row % 50 == 0 else NAMES[x] for row, x in enumerate(NOISY)]
OLD, NEW = TABLE[:1200], TABLE[1200:]
PLAN = ["--weak", "llm", "--show", "text", "--id", "ticket", "--seed", "0"]
MODEL = ["--probabilities", "p_*"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OLD.to_csv("old.csv", index=False), NEW.to_parquet("new.parquet")


def answer(sheet, name="answers.csv"):
    table = pd.read_csv(sheet, dtype={"ticket": str})
    table.assign(label=[NAMES[CLEAN[row]] for row in table.row]).to_csv(name, index=False)
    return name


def audited(*options, folder="march"):
    assert main(["plan", "old.csv", *PLAN, *options, "--out", folder]) == 0
    assert main(["report", folder, answer(f"{folder}/check.csv")]) == 0
    return json.loads(Path(folder, "report.json").read_text())


def coverage(path):
    sets = pd.read_parquet(path)["set"]
    return np.mean([NAMES[label] in own for label, own in zip(CLEAN[1200:], sets, strict=True)])


def test_from_a_table_to_a_report_and_sets(capsys):
    accuracy = audited(*MODEL)["accuracy"]
    assert accuracy["low"] < (LOGITS.argmax(1) == CLEAN).float().mean() < accuracy["high"]
    sheet = pd.read_csv("march/check.csv", dtype=str)
    assert list(sheet) == ["row", "ticket", "text", "label", "plan_id"]
    assert sheet.ticket.equals(sheet.row.str.zfill(5))
    page = Path("march/report.html").read_text("utf-8")
    assert f"right on <b>{accuracy['value']:.0%}</b>" in page
    assert not re.search("<b>Éland|<script|http://|https://|src=", page)
    NEW[NEW.columns[::-1]].rename(columns=str.upper).to_csv("new.csv", index=False)
    for table, out in (("new.parquet", "a.parquet"), ("new.csv", "a.csv"), ("new.csv", "a.jsonl")):
        assert main(["predict", "march", table, "--out", out]) == 0
    assert 0.87 < coverage("a.parquet") < 0.94
    sets, text = pd.read_parquet("a.parquet"), pd.read_csv("a.csv", dtype=str)
    assert text.TICKET.tolist() == sets.ticket.tolist() == NEW.ticket.tolist()
    assert sets.label.tolist() == [NAMES[x] for x in LOGITS[1200:].argmax(1)]
    assert text["set"].tolist() == [re.sub("^=", "'=", "|".join(x)) for x in sets["set"]]
    assert json.loads(Path("a.jsonl").read_text().split("\n")[0])["TICKET"] == "01200"
    assert capsys.readouterr().err == ""


def with_title(path):
    lines = OLD.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    lines += ";;;;;;\r\n\r\n ;\r\n"
    path.write_text("Export of March, by ticket\r\n\r\n" + lines, "utf-8-sig", newline="")


def workbook(path):
    with pd.ExcelWriter(path.with_suffix(".xlsx")) as file:
        pd.DataFrame({"note": ["first"]}).to_excel(file, sheet_name="notes")
        OLD.to_excel(file, sheet_name="rows", startrow=2, index=False)
        for row in file.sheets["rows"].iter_rows():
            for cell in (cell for cell in row if cell.data_type == "f"):
                cell.data_type = "s"
    path.with_suffix(".xlsx").rename(path)


FORMS = {
    "title, semicolons and decimal commas": with_title,
    "UTF-16 with tabs": lambda path: OLD.to_csv(path, sep="\t", encoding="utf-16"),
    "another case": lambda path: (
        OLD.assign(llm=OLD.llm.str.upper()).rename(columns={"llm": " LLM"}).to_csv(path)
    ),
    "Parquet": lambda path: OLD.astype({"llm": "category"}).to_parquet(path),
    "JSONL": lambda path: OLD.to_json(path, orient="records", lines=True),
    "workbook": workbook,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(form):
    FORMS[form](Path("other"))
    for table, folder in (("old.csv", "a"), ("other", "b")):
        assert main(["plan", table, *PLAN, *MODEL, "--out", folder]) == 0
    assert Path("a/check.csv").read_bytes() == Path("b/check.csv").read_bytes()


def test_a_space_after_each_separator_is_no_part_of_an_id():
    Path("old.csv").write_text(OLD.assign(text="a").to_csv(index=False).replace(",", ", "), "utf-8")
    assert main(["plan", "old.csv", *PLAN, *MODEL, "--out", "a"]) == 0
    sheet = pd.read_csv("a/check.csv", dtype=str)
    assert sheet.ticket.equals(sheet.row.str.zfill(5))


def test_without_a_model_the_report_is_on_the_labeller_and_stands_beside_an_earlier_one(capsys):
    found = audited()
    assert found["accuracy"] == found["label_accuracy"]
    assert found["accuracy"]["low"] < 0.775 < found["accuracy"]["high"]
    OLD.assign(llm=[NAMES[x] for x in CLEAN[:1200]]).to_csv("old.csv")
    audited(folder="april")
    assert main(["report", "april", "answers.csv", "--against", "march"]) == 0
    assert "clearly better" in Path("april/report.html").read_text("utf-8")
    assert main(["predict", "march", "new.parquet", "--out", "a.parquet"]) == 0
    assert coverage("a.parquet") > 0.87
    assert pd.read_parquet("a.parquet").label.equals(NEW.llm.reset_index(drop=True))


def test_features_make_the_sets_smaller():
    features = torch.eye(4)[CLEAN] + 0.3 * torch.randn(2400, 4, generator=seeded(2))
    np.save("old.npy", features[:1200]), np.save("new.npy", features[1200:])
    audited(*MODEL), audited(*MODEL, "--learn", "120", "--features", "old.npy", folder="learnt")
    assert main(["predict", "march", "new.parquet", "--out", "a.parquet"]) == 0
    assert main(["predict", "learnt", "new.parquet", "--out", "b.parquet"]) == 1
    assert (
        main(["predict", "learnt", "new.parquet", "--features", "new.npy", "--out", "b.parquet"])
        == 0
    )
    before, after = (pd.read_parquet(x)["set"].map(len).mean() for x in ("a.parquet", "b.parquet"))
    assert after < 0.8 * before
    assert coverage("b.parquet") > 0.87


def test_checkers_clusters_and_images(capsys):
    Path("in").mkdir(), Image.new("RGB", (4, 4)).save("in/a.png")
    OLD.assign(patient=[f"p{row // 5}" for row in range(1200)], file="a.png").to_csv("in/t.csv")
    options = ["--checkers", "2", "--clusters", "patient", "--images", "file", "--out", "x/march"]
    assert main(["plan", "in/t.csv", *PLAN, *MODEL, *options]) == 0
    assert "data:image/png" in Path("x/march/check-2.html").read_text("utf-8")
    answers = [answer(f"x/march/check-{i}.csv", f"{i}.csv") for i in (1, 2)]
    assert main(["report", "x/march", *answers, "--confidence", "0.9", "--alpha", "0.2"]) == 0
    assert re.search("in 216 clusters.*same answer to a row 100%", capsys.readouterr().out, re.S)
    assert main(["predict", "x/march", "new.parquet", "--out", "a.parquet"]) == 0
    assert 0.79 < coverage("a.parquet") < 0.9


def test_rows_that_have_drifted_get_a_warning(capsys):
    audited(*MODEL)
    NEW[NEW.p_cat < 0.5].to_csv("new.csv")
    assert main(["predict", "march", "new.csv", "--out", "a.csv"]) == 0
    assert "warning: These rows show drift" in capsys.readouterr().err


def test_a_mistake_gives_one_line_with_its_remedy_and_changes_no_file(capsys, monkeypatch):
    audited(*MODEL)
    main(["plan", "old.csv", *PLAN, *MODEL, "--budget", "50", "--out", "other"])
    OLD.assign(p_cat=OLD.p_cat.mask(OLD.index == 1100)).to_csv("gap.csv", index=False)
    OLD.drop(columns="p_Dog").to_csv("lacking.csv"), OLD[:0].to_csv("empty.csv")
    OLD.assign(llm="kat").to_csv("misspelt.csv"), OLD.to_csv("legacy.csv", encoding="cp1252")
    Path("cut.csv").write_bytes(Path("old.csv").read_bytes()[:-70])
    monkeypatch.setattr("torchcp_noise.cli.table._BYTES", 1 << 14)
    before = {x: x.read_bytes() for x in Path().rglob("*") if x.is_file()}
    plan = "plan --out b --id ticket"
    for command, message in {
        "plan old.csv --weak llm --out march": "already holds a plan",
        f"{plan} nowhere.csv --weak llm": "nowhere.csv: No such file",
        f"{plan} old.csv": "nothing to audit",
        f"{plan} old.csv --weak lmm": "nearest is 'llm'",
        f"{plan} old.csv --weak ticket": "1,200 different labels",
        f"{plan} old.csv --logits q_*": "matches 0 of the columns",
        f"{plan} old.csv --logits p_cat": r"needs one \*",
        f"{plan} gap.csv --logits p_*": "data row 1,101 has '' under 'p_cat'",
        f"{plan} lacking.csv --probabilities p_*": "no probabilities.*--logits",
        f"{plan} misspelt.csv --logits p_* --weak llm": "'kat'.*nearest is 'cat'",
        f"{plan} empty.csv --logits p_*": "no rows",
        f"{plan} cut.csv --logits p_*": "cannot be read",
        f"{plan} legacy.csv --weak llm": "--encoding cp1252",
        f"{plan} old.csv --weak llm --learn 300": "--learn 300 leaves nothing",
        f"{plan} old.csv --weak llm --learn 9 --features old.csv": "numpy.save",
        f"{plan} old.csv --weak llm --images text": "image of row",
        "report nowhere answers.csv": "holds no settings.json",
        "report other answers.csv": "another plan's.*that plan's folder",
        "report march march/check.csv": "is empty. Fill it in",
        "report march answers.csv --against other": "`torchcp-noise report`",
        "predict other old.csv --out a.csv": "`torchcp-noise report`",
        "predict march lacking.csv --out a.csv": "lacks a column for 'Dog'",
        "predict march gap.csv --out a.csv": "data row 1,101",
        "predict march old.csv --out answers.csv": "left alone",
        "predict march old.csv --out old.csv": "left alone",
        "predict march old.csv --out a.xls": "must end in",
    }.items():
        capsys.readouterr()
        assert main(command.split()) == 1, command
        assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err), command
    assert {x: x.read_bytes() for x in Path().rglob("*") if x.is_file()} == before
    assert not list(Path().glob(".*")) + list(Path().glob("b"))
    assert main(f"{plan} legacy.csv --weak llm --encoding cp1252".split()) == 0


def test_help_has_examples_and_does_not_load_torch():
    code = "import sys, torchcp_noise_cli as c; sys.modules['torch'] = None; c.main(['plan', '-h'])"
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    shown = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert "torchcp-noise plan rows.csv" in shown
