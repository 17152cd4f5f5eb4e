"""Every method on scikit-learn's digits with corrupted labels: ``python -m torchcp_noise.demo``."""

import argparse
import warnings

import torch
from torch import Tensor, nn

from .inputs.arguments import whole
from .inputs.warnings import SmallSampleWarning
from .layer import ConformalLayer
from .methods.table import METHODS
from .noise.model import NoiseModel

_TRAIN, _CALIBRATE = 500, 1000


def _digits() -> tuple[Tensor, Tensor]:
    try:
        from sklearn.datasets import load_digits
    except ImportError:
        raise SystemExit("The demo needs scikit-learn: pip install scikit-learn") from None
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images, dtype=torch.float32) / 16, torch.tensor(labels)


def _train(images: Tensor, labels: Tensor) -> nn.Module:
    network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = torch.optim.AdamW(network.parameters(), lr=1e-2, weight_decay=0.5)
    for _ in range(80):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images), labels).backward()
        optimizer.step()
    return network.eval()


def main(arguments: list[str] | None = None) -> None:
    """Print the coverage and set size of each method, beside calibration on clean labels."""
    parser = argparse.ArgumentParser(prog="python -m torchcp_noise.demo", description=main.__doc__)
    parser.add_argument("--splits", type=int, default=20, help="random splits to average over")
    try:
        splits = whole(parser.parse_args(arguments).splits, "--splits", 1)
    except ValueError as error:
        parser.error(str(error))
    torch.manual_seed(0)
    images, clean = _digits()
    noise = NoiseModel.randomized_response(10, 0.2)
    train, held_out = torch.randperm(len(clean)).tensor_split([_TRAIN])
    network = _train(images[train], noise.corrupt(clean[train]))
    with torch.no_grad():
        logits, clean = network(images[held_out]), clean[held_out]

    names = {"standard, clean labels": "standard", **{name: name for name in METHODS}}
    totals = {name: torch.zeros(2) for name in names}
    for _ in range(splits):
        seen, test = torch.randperm(len(clean)).tensor_split([_CALIBRATE])
        noisy = noise.corrupt(clean[seen])
        for name, method in names.items():
            layer = ConformalLayer(noise, alpha=0.1, score="lac", method=method)
            with warnings.catch_warnings(action="ignore", category=SmallSampleWarning):
                layer.calibrate(logits[seen], noisy if name == method else clean[seen])
            sets = layer(logits[test]).float()
            totals[name] += torch.stack(
                [sets.gather(1, clean[test, None]).mean(), sets.sum(1).mean()]
            )

    print(f"Digits with 18% wrong labels: {_CALIBRATE:,} calibration rows, {splits} splits.")
    print(f"The target is 0.900 coverage of the true label.\n\n{'method':<24}coverage   set size")
    for name, total in totals.items():
        coverage, size = (total / splits).tolist()
        print(f"{name:<24}{coverage:8.3f}{size:11.2f}")


if __name__ == "__main__":
    main()
