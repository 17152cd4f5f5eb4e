"""On real probabilities: the mismatch warning, the sketch, and float32 against float64."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import torchcp_noise as tn

from . import common, data

RR = tn.NoiseModel.randomized_response


def alarm(folder: Path, rows: int, classes: int, assumed: float, seed: int) -> bool:
    """Whether the warning fires, when the true ε is 0.1. Ten classes means CIFAR-10."""
    generator = data.seeded(seed)
    if classes == 10:
        probabilities, clean = data.real_probabilities(folder)
        seen = torch.randperm(len(clean), generator=generator)[:rows]
        logits, clean = probabilities[seen].log(), clean[seen]
    else:
        logits, clean = data.simulated_logits(rows, classes, seed + 10**6, scale=10)
    noisy = RR(classes, 0.1).corrupt(clean, generator)
    scores = tn.APS()(logits, generator=generator)
    with warnings.catch_warnings(record=True, action="always") as caught:
        tn.calibrate(scores, noisy, RR(classes, assumed), method="last_crossing")
    return any(found.category is tn.NoiseMismatchWarning for found in caught)


def outcome(folder: Path, name: str, dtype: torch.dtype, options: dict, seed: int) -> list[float]:
    probabilities, clean = data.real_probabilities(folder, name)
    probabilities, generator = probabilities.to(dtype), data.seeded(seed)
    noise = RR(probabilities.shape[1], 0.1)
    seen, test = torch.randperm(len(clean), generator=generator).tensor_split([5_000])
    layer = tn.ConformalLayer(noise, inputs="probabilities", generator=generator, **options)
    with common.quiet():
        layer.calibrate(probabilities[seen], noise.corrupt(clean[seen], generator))
    layer.generator = data.seeded(seed + 1)
    return list(common.measure(layer(probabilities[test]), clean[test]).values())


def gaps(first: Callable[[int], list[float]], second: Callable[[int], list[float]]) -> torch.Tensor:
    """The largest difference in coverage, and relative difference in size, over three splits."""
    one, other = (torch.tensor([run(seed) for seed in range(3)]) for run in (first, second))
    return torch.stack([(one - other)[:, 0], (one / other - 1)[:, 1]]).abs().amax(1)


def main() -> None:
    parser = common.parser("robustness", __doc__, data=True)
    parser.add_argument("--runs", type=common.positive, default=1_000)
    arguments = parser.parse_args()
    if (folder := arguments.data) is None:
        parser.error(data.SOURCES)
    data.real_probabilities(folder), data.real_probabilities(folder, "20news")
    cases = [(2_000, 10, e) for e in (0.2, 0.15, 0.1)] + [(500, 10, 0.2)]
    cases += [
        (rows, classes, 0.1) for rows, classes in ((20, 10), (100, 10), (50, 1_000), (2_000, 1_000))
    ]
    rows = []
    with common.workers() as pool:
        for case in cases:
            alarms = common.repeat(partial(alarm, folder, *case), arguments.runs, pool)
            rows.append(
                (f"{case[0]:,}", f"{case[1]:,}", case[2], f"{sum(alarms) / len(alarms):.1%}")
            )
    print(common.table(["n", "K", "assumed ε (true 0.1)", "warning fires"], rows))

    rows = []
    for score in ("aps", "lac"):
        run = partial(outcome, folder, "cifar10", torch.float32)
        settings = [{"score": score, "method": m} for m in ("asymptotic+", "last_crossing")]
        found = [gaps(partial(run, {**s, "bins": 65536}), partial(run, s)) for s in settings]
        rows.append((f"`bins=65536` and exact, cifar10, {score}", torch.stack(found).amax(0)))
    for name in ("cifar10", "20news"):
        for score in ("aps", "lac"):
            settings = [{"score": score, "method": m} for m in common.METHODS if m != "standard"]
            found = [
                gaps(
                    *(partial(outcome, folder, name, d, s) for d in (torch.float32, torch.float64))
                )
                for s in settings
            ]
            rows.append((f"float32 and float64, {name}, {score}", torch.stack(found).amax(0)))
    cells = [(title, f"{gap[0]:.4f}", f"{gap[1]:.2%}") for title, gap in rows]
    print(common.table(["largest difference between", "in coverage", "in size"], cells))


if __name__ == "__main__":
    main()
