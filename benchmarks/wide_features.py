"""Whether an estimate of T keeps coverage on a real network's features. See docs/estimation.md."""

import statistics
import time
import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchcp_noise as tn
from torchcp_noise.lightning import estimate_noise

from . import common, data

LABELS = ("no noise", "redrawn from T", "the crowd's own")
CLEAN_ROWS = {"500 easiest": 500, "100 easiest": 100, "2,000 easiest": 2_000, "500 at random": 500}
POOL = 5_000
Files = tuple[Path, ...]


class Case(NamedTuple):
    """The estimator's arguments, and (probabilities, noisy, clean) of the other rows."""

    sources: dict[str, tuple[Tensor, Tensor]]
    rest: tuple[Tensor, Tensor, Tensor]
    epsilon: float


@lru_cache(maxsize=1)
def load(files: Files) -> dict[str, Tensor]:
    arrays = {}
    for path in files:
        with np.load(path) as file:
            arrays |= {k: torch.from_numpy(file[k]) for k in file if k != "classes"}
    return arrays


def case(files: Files, labels: str, chosen: str, seed: int) -> Case:
    arrays, generator = load(files), data.seeded(seed)
    features, probabilities, clean = (
        arrays["features"].float(),
        arrays["probabilities"],
        arrays["clean"],
    )
    size = probabilities.shape[1]
    noise = data.average_noise(torch.eye(size).double()[arrays["noisy"]], clean)
    noisy = dict(
        zip(LABELS, (clean, noise.corrupt(clean, generator), arrays["noisy"]), strict=True)
    )[labels]
    pool = torch.randperm(len(features), generator=generator)[:POOL]
    rest = torch.randperm(len(clean), generator=generator)
    rest = rest[~torch.isin(rest, pool)]
    if "easiest" in chosen:
        pool = pool[data.easiest(probabilities[pool], POOL)]
    easy, hard = pool.tensor_split([CLEAN_ROWS[chosen]])
    sources = {"noisy": (features[hard], noisy[hard]), "clean": (features[easy], clean[easy])}
    epsilon = 0.0 if labels == LABELS[0] else noise.epsilon
    return Case(sources, (probabilities[rest], noisy[rest], clean[rest]), epsilon)


def judge(found: Case, noise: tn.NoiseModel, seed: int) -> dict[str, dict[str, float]]:
    """Half of the remaining rows calibrate, and the others test."""
    (probabilities, noisy, clean), generator = found.rest, data.seeded(seed + 1_000)
    scores, half = (
        tn.APS()(probabilities, inputs="probabilities", generator=generator),
        len(clean) // 2,
    )
    seen, test = (scores[:half], noisy[:half], clean[:half]), (scores[half:], clean[half:])
    return common.compare(["asymptotic+", "standard"], noise, seen, test, generator)


def run(files: Files, labels: str, chosen: str, seed: int) -> dict[str, dict[str, float]]:
    found, start = case(files, labels, chosen, seed), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        noise = estimate_noise(
            **found.sources, num_classes=found.rest[0].shape[1], seed=seed, progress=False
        )
    warned = any(w.category is tn.NoiseMismatchWarning for w in caught)
    fit = {"true": found.epsilon, "found": noise.epsilon, "warned": warned}
    return {"fit": {**fit, "seconds": time.perf_counter() - start}, **judge(found, noise, seed)}


def main() -> None:
    parser = common.parser("wide_features", __doc__, data=True)
    parser.add_argument("--features", type=Path, help="the features.npz of benchmarks.images")
    parser.add_argument("--seeds", type=common.positive, default=10)
    options = parser.parse_args()
    if options.features:
        files, choices = (options.features,), list(CLEAN_ROWS)[:1]
    elif options.data:
        files, choices = (
            tuple(options.data / f"cifar10n_{x}.npz" for x in ("crowd", "features")),
            list(CLEAN_ROWS),
        )
    else:
        parser.error("pass --features FILE, or --data DIR with the two cifar10n files")
    rows = []
    with common.workers() as pool:
        for chosen in choices:
            for labels in LABELS:
                runs = common.repeat(partial(run, files, labels, chosen), options.seeds, pool)
                true, found, warned, seconds = (
                    statistics.fmean(r["fit"][k] for r in runs) for k in runs[0]["fit"]
                )
                least = min(r["asymptotic+"]["coverage"] for r in runs)
                cells = (
                    common.cell(runs, "asymptotic+"),
                    f"{least:.3f}",
                    common.cell(runs, "standard"),
                )
                rows.append(
                    (
                        chosen,
                        labels,
                        f"{true:.2f}",
                        f"{found:.3f}",
                        *cells,
                        f"{warned:.0%}",
                        f"{seconds:.1f}",
                    )
                )
    header = ["clean rows", "labels", "true ε", "estimate", "asymptotic+", "worst seed", "standard"]
    print(common.table([*header, "warned", "seconds"], rows))


if __name__ == "__main__":
    main()
