"""The descent rules beside the methods that they improve on, where T is known."""

from functools import partial
from pathlib import Path

import torch

import torchcp_noise as tn

from . import common, data

MARGINAL, BY_CLASS = ("descent", "last_crossing"), ("descent_by_class", "label_conditional+")
NOISES = {
    "ε = 0.2": lambda size: tn.NoiseModel.randomized_response(size, 0.2),
    "privacy budget 1": lambda size: tn.NoiseModel.label_privacy(size, 1),
    "20% pair flips": lambda size: data.pair_flips(size, 0.2),
    "its own T": lambda _: tn.NoiseModel.from_confusion(data.BIGEARTHNET_COUNTS.T),
}
CASES = [
    ("cifar10", "ε = 0.2", 500, MARGINAL),
    ("cifar10", "privacy budget 1", 2_000, MARGINAL),
    ("cifar10", "privacy budget 1", 10_000, MARGINAL),
    ("20news", "ε = 0.2", 2_000, MARGINAL),
    ("cifar10", "20% pair flips", 2_000, BY_CLASS),
    ("cifar10", "20% pair flips", 7_000, BY_CLASS),
    ("20news", "ε = 0.2", 7_000, BY_CLASS),
    ("bigearthnet", "its own T", 10_000, BY_CLASS),
]


def population(folder: Path, name: str) -> data.Labelled:
    """For BigEarthNet, simulated probabilities of a calibrated model, at its class frequencies."""
    if name != "bigearthnet":
        return data.real_probabilities(folder, name)
    generator, counts = data.seeded(0), data.BIGEARTHNET_COUNTS.sum(0)
    clean = torch.arange(6).repeat_interleave(counts)
    evidence = torch.randn(len(clean), 6, generator=generator) + 2.5 * torch.eye(6)[clean]
    return (2.5 * evidence + counts.log()).softmax(1), clean


def run(
    folder: Path, name: str, kind: str, size: int, methods: tuple[str, ...], seed: int
) -> dict[str, list[float]]:
    """For each method: set size, coverage, and coverage in each class, over all rows."""
    (probabilities, clean), generator = population(folder, name), data.seeded(seed)
    noise, rows = (
        NOISES[kind](probabilities.shape[1]),
        torch.randint(len(clean), (size,), generator=generator),
    )
    noisy, results = noise.corrupt(clean[rows], generator), {}
    for method in methods:
        layer = tn.ConformalLayer(noise, method=method, inputs="probabilities", generator=generator)
        with common.quiet():
            layer.calibrate(probabilities[rows], noisy)
        sets = layer(probabilities)
        hits = sets.gather(1, clean[:, None])[:, 0].double()
        by_class = clean.bincount(hits) / clean.bincount()
        results[method] = [
            sets.sum(1).double().mean().item(),
            hits.mean().item(),
            *by_class.tolist(),
        ]
    return results


def main() -> None:
    parser = common.parser("descent", __doc__, data=True)
    parser.add_argument("--runs", type=common.positive, default=300)
    options = parser.parse_args()
    if options.data is None:
        parser.error(data.SOURCES)
    data.real_probabilities(options.data), data.real_probabilities(options.data, "20news")
    rows = []
    with common.workers() as pool:
        for name, kind, size, methods in CASES:
            runs = common.repeat(
                partial(run, options.data, name, kind, size, methods), options.runs, pool
            )
            rows.append([name, kind, f"{size:,}"])
            for method in methods:
                values = torch.tensor([found[method] for found in runs])
                worst = 1 if methods == MARGINAL else 2 + int(values[:, 2:].mean(0).argmin())
                mean, error = values.mean(0), values.std(0) / len(runs) ** 0.5
                rows[-1].append(f"{method}: {mean[worst]:.3f} ± {error[worst]:.3f}, {mean[0]:.2f}")
    print(
        "APS, alpha = 0.1. Coverage, by class of the worst class, ± one standard error, and size.\n"
    )
    print(common.table(["data", "noise", "n", "rule", "beside"], rows))


if __name__ == "__main__":
    main()
