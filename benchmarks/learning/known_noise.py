"""A linear head trained by `NoisyCrossEntropy` and by cross-entropy, under simulated noise."""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchcp_noise as tn

from .. import common, data
from .sets import load

_DECAYS = (0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1)
ARMS = ("cross-entropy", "NoisyCrossEntropy", "cross-entropy, clean labels")


def _head(features: Tensor, labels: Tensor, size: int, loss: nn.Module, decay: float) -> nn.Module:
    head = nn.Linear(features.shape[1], size)
    nn.init.zeros_(head.weight), nn.init.zeros_(head.bias)
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def step() -> Tensor:
        optimizer.zero_grad()
        total = loss(head(features), labels) + decay / 2 * head.weight.square().sum()
        total.backward()
        return total.detach()

    optimizer.step(step)
    return head


def run(folder: Path, name: str, epsilon: float, seed: int) -> dict[str, dict[str, float]]:
    """A third of the rows trains, a third calibrates on its noisy labels, and a third tests."""
    whole, generator = load(folder, name), data.seeded(seed)
    clean, size = whole.clean, whole.outputs.shape[1]
    noise = tn.NoiseModel.randomized_response(size, epsilon)
    noisy = noise.corrupt(clean, generator)
    train, held_out, test = torch.randperm(len(clean), generator=generator).tensor_split(3)
    features = whole.features - whole.features[train].mean(0)
    features, record = features / features[train].std(), {}
    plain = nn.CrossEntropyLoss()
    ways = (plain, noisy), (tn.NoisyCrossEntropy(noise), noisy), (plain, clean)
    for arm, (loss, labels) in zip(ARMS, ways, strict=True):
        for decay in _DECAYS:
            logits = _head(features[train], labels[train], size, loss, decay)(features).detach()
            layer = tn.ConformalLayer(noise, score="lac", method="descent", generator=generator)
            with common.quiet():
                layer.calibrate(logits[held_out], noisy[held_out])
            record[f"{arm}, {decay}"] = common.measure(layer(logits[test]), clean[test])
    return record


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("learning.known_noise", __doc__, data=True)
    parser.add_argument("--set", default="cifar10n_imagenet")
    parser.add_argument("--epsilon", type=float, default=0.3)
    parser.add_argument("--runs", type=common.positive, default=10)
    options = parser.parse_args(arguments)
    if options.data is None:
        parser.error("pass --data DIR, a folder that benchmarks.learning.build has written")
    load(options.data, options.set)
    runs = [run(options.data, options.set, options.epsilon, seed) for seed in range(options.runs)]
    cell = partial(common.cell, runs)
    rows = [[decay, *(cell(f"{arm}, {decay}") for arm in ARMS)] for decay in _DECAYS]
    print(common.table(["weight decay", *ARMS], rows))


if __name__ == "__main__":
    main()
