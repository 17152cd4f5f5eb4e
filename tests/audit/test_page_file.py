"""What `write_page` puts in the file, and what it refuses. These need no browser."""

import base64
import io
import json
import os
import re
import struct

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils.data import TensorDataset

import torchcp_noise as tn
from tests.audit.cases import CLEAN, NAMES, plan
from torchcp_noise.audit.checking import page as writer

PLAN = plan(budget=12, classes=NAMES)
ROWS = PLAN.rows.tolist()


def content(planned, folder, **options):
    planned.write_page(folder / "check.html", **options)
    return json.loads(
        re.search(r'json">(.*)</script>', (folder / "check.html").read_text("utf-8"))[1]
    )


def test_the_page_holds_no_guess_and_no_class_has_anothers_key(tmp_path):
    assert content(PLAN, tmp_path)["items"][0] == {"row": ROWS[0], "image": None, "texts": []}
    assert content(plan(), tmp_path)["keys"] == list("0123")
    twelve = tn.plan_audit(torch.randn(99, 12), budget=9)
    assert content(twelve, tmp_path)["keys"] == []


PIXELS = np.random.default_rng(0).integers(256, size=(6, 5, 3), dtype=np.uint8)
PIXELS[0, 0] = 0, 255, 0
CHANNELS_FIRST = torch.from_numpy(PIXELS).permute(2, 0, 1)
IMAGES = {
    "array": np.stack([PIXELS] * 2000),
    "PIL": [Image.fromarray(PIXELS)] * 2000,
    "floats": (CHANNELS_FIRST / 255).expand(2000, -1, -1, -1),
    "normalized": lambda row: CHANNELS_FIRST / 50 - 2,
    "dataset": TensorDataset(CHANNELS_FIRST.expand(2000, -1, -1, -1), CLEAN),
    "dicts": [{"label": 1, "image": PIXELS}] * 2000,
    "only those to check": dict.fromkeys(ROWS, PIXELS),
    "paths": pd.Series(["a.png" if row in ROWS else "missing" for row in range(2000)]),
}


def picture(folder, images):
    url = content(PLAN, folder, images=images)["items"][0]["image"]
    return Image.open(io.BytesIO(base64.b64decode(url.split(",")[1])))


@pytest.mark.parametrize("name", IMAGES)
def test_every_form_of_an_image_shows_the_same_pixels(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PIXELS).save("a.png")
    assert np.array_equal(picture(tmp_path, IMAGES[name]), PIXELS)


def test_a_photograph_is_turned_upright_and_shrunk(tmp_path):
    (exif := Image.Exif())[0x0112] = 6
    Image.new("RGB", (1280, 960)).save(tmp_path / "a.jpg", exif=exif)
    assert picture(tmp_path, lambda row: tmp_path / "a.jpg").size == (480, 640)


def test_odd_files_of_images_are_shown_upright(tmp_path):
    grey = PIXELS[..., 0]
    Image.fromarray(grey).save(tmp_path / "a.tif", tiffinfo={0x0112: 6})
    forms = (tmp_path / "a.tif", {"bytes": None, "path": str(tmp_path / "a.tif")})
    with Image.open(tmp_path / "a.tif") as opened:
        for form in (*forms, opened):
            shown = picture(tmp_path, dict.fromkeys(ROWS, form)).convert("L")
            assert np.array_equal(shown, np.rot90(grey, -1))
    # The orientation 6, and a resolution that is text where a fraction belongs.
    tags = struct.pack("<HHHIIHHI4sI", 2, 0x0112, 3, 1, 6, 0x011A, 2, 4, b"abc", 0)
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=b"Exif\0\0II*\0\x08\0\0\0" + tags)
    assert picture(tmp_path, lambda row: tmp_path / "a.jpg").size == (4, 8)


def test_what_cannot_be_written_is_refused(tmp_path, monkeypatch):
    (tmp_path / "mine.html").write_text("<p>Mine</p>")
    monkeypatch.setattr(writer, "MAX_MEGABYTES", 0.01)
    for name, images, message in (
        ("a.html", None, "larger than 0.01 MB"),
        ("a.html", ["missing.png"] * 2000, f"image of row {ROWS[0]}"),
        ("a.html", [PIXELS] * 12, "each of all 2,000 rows"),
        ("answers.csv", None, r"answers\.html"),
        ("mine.html", None, "left alone"),
    ):
        with pytest.raises(ValueError, match=message):
            PLAN.write_page(tmp_path / name, images=images)
    assert os.listdir(tmp_path) == ["mine.html"]
