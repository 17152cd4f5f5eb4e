"""How long `audit.learn` takes on 500 checks with 768 features, from a memory map."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchcp_noise as tn

from .. import common, data

_CHECKS, _WIDTH = 500, 768


def seconds(rows: int, classes: int, folder: Path) -> float:
    """The file is as large as all the rows need, but only the checked ones are ever written."""
    generator, (logits, clean) = data.seeded(0), data.simulated_logits(rows, classes, 0)
    weak = tn.NoiseModel.randomized_response(classes, 0.3).corrupt(clean, generator)
    plan = tn.plan_audit(logits, weak, budget=2 * _CHECKS, learn=_CHECKS, generator=generator)
    audit = plan.complete(clean[plan.rows])
    checked, labels = audit.training_checks
    features = np.memmap(folder / f"{rows}-{classes}", np.float32, "w+", shape=(rows, _WIDTH))
    centres = 0.3 * torch.randn(classes, _WIDTH, generator=generator)
    features[checked] = centres[labels] + torch.randn(_CHECKS, _WIDTH, generator=generator)
    return common.timed(partial(audit.learn, logits, features=features), 3)


def main(arguments: list[str] | None = None) -> None:
    common.parser("learning.timing", __doc__).parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        sizes = (5_000, 10), (1_000_000, 10), (5_000, 1_000)
        rows = [[f"{n:,}", f"{k:,}", f"{seconds(n, k, Path(folder)):.2f}"] for n, k in sizes]
    print(common.hardware(), common.table(["rows", "classes", "seconds"], rows), sep="\n")


if __name__ == "__main__":
    main()
