"""Sets with features, weak labels and clean ones. docs/learning.md has the format."""

import zipfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchcp_noise as tn

from .. import data

BUDGET, LEARN, AUDITED_SHARE = 300, 150, 0.6
_SUFFIX = "_features.npz"


class FeatureSet(NamedTuple):
    """``outputs`` are probabilities of a model that learnt the ``noisy`` labels of ``train``."""

    outputs: Tensor
    features: Tensor
    clean: Tensor
    noisy: Tensor
    train: Tensor

    def split(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The rows to audit and the rows to test on, of those that the model did not train on."""
        rows = (~self.train).nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows), generator=generator)]
        return rows.tensor_split([int(AUDITED_SHARE * len(rows))])

    def audit(self, rows: Tensor, seed: int, learn: int = LEARN) -> tn.Audit:
        """An audit of these rows, whose checker answers with the clean label."""
        options = {"inputs": "probabilities", "generator": data.seeded(seed + 10**6)}
        plan = tn.plan_audit(
            self.outputs[rows], self.noisy[rows], budget=BUDGET, learn=learn, **options
        )
        return plan.complete(self.clean[rows][plan.rows])


@lru_cache(maxsize=1)
def load(folder: Path, name: str) -> FeatureSet:
    try:
        with np.load(folder / f"{name}{_SUFFIX}") as file:
            outputs, features = (torch.tensor(file[x]).float() for x in ("outputs", "features"))
            clean, noisy = (torch.tensor(file[x]).long() for x in ("clean", "noisy"))
            train = torch.tensor(file["train"]) if "train" in file else torch.zeros(len(clean))
    except (OSError, KeyError, ValueError) as error:
        raise SystemExit(f"{name}{_SUFFIX}: {error!r}. docs/learning.md has the format.") from None
    return FeatureSet(outputs, features, clean, noisy.masked_fill(noisy < 0, -100), train.bool())


def names_in(folder: Path) -> list[str]:
    paths = (path for path in sorted(folder.glob(f"*{_SUFFIX}")) if zipfile.is_zipfile(path))
    usable = (path for path in paths if "outputs.npy" in zipfile.ZipFile(path).namelist())
    return [path.name.removesuffix(_SUFFIX) for path in usable]
