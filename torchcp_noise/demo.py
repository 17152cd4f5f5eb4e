"""The audit and every other method on scikit-learn's digits: ``python -m torchcp_noise.demo``."""

import argparse
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .audit.workflow import Audit, plan_audit
from .inputs.arguments import integer
from .inputs.warnings import NoiseMismatchWarning, SmallSampleWarning
from .layer import ConformalLayer
from .methods.table import METHODS, MethodName
from .noise.model import NoiseModel

_TRAIN, _CALIBRATE, _BUDGET = 500, 1000, 300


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


def _measure(sets: Tensor, labels: Tensor) -> Tensor:
    return torch.stack([sets.gather(1, labels[:, None]).float().mean(), sets.sum(1).float().mean()])


def _show(totals: dict[str, Tensor], splits: int) -> None:
    print(f"\n{'method':<24}coverage   set size")
    for name, total in totals.items():
        coverage, size = (total / splits).tolist()
        print(f"{name:<24}{coverage:8.3f}{size:11.2f}")


def _rule(images: Tensor, labels: Tensor, train: Tensor) -> Tensor:
    """Gives each image the class whose mean has the nearest upper half."""
    means = torch.stack([images[train][labels[train] == label].mean(0) for label in range(10)])
    return torch.cdist(images[:, :32], means[:, :32]).argmin(1)


def _with_weak_labels(
    network: nn.Module, images: Tensor, weak: Tensor, labels: Tensor, splits: int
) -> dict[str, Tensor]:
    """Ways to calibrate on held-out rows. All but the first use the same number of checks."""
    noise = NoiseModel.from_pairs(clean=labels, noisy=weak, num_classes=10, laplace=0)
    totals, logits = defaultdict[str, Tensor](lambda: torch.zeros(2)), network(images).detach()
    for _ in range(splits):
        seen, test = torch.randperm(len(labels)).tensor_split([_CALIBRATE])
        plain, learning = (
            plan_audit(logits[seen], weak[seen], budget=_BUDGET, learn=learn).complete(labels[seen])
            for learn in (0, _BUDGET // 2)
        )
        correction = learning.learn(logits[seen], features=images[seen])
        corrected, checked = correction(logits, features=images), seen[:_BUDGET]
        ways: dict[str, tuple[NoiseModel | Audit, MethodName | None, Tensor, Tensor, Tensor]] = {
            "no checks, exact T": (noise, None, logits, seen, weak),
            "the checks alone": (noise, "standard", logits, checked, labels),
            "audit": (plain, None, logits, seen, weak),
            "audit.learn": (learning, None, corrected, seen, weak),
        }
        for name, (source, method, outputs, rows, given) in ways.items():
            layer = ConformalLayer(source, alpha=0.1, score="lac", method=method)
            with warnings.catch_warnings(action="ignore", category=NoiseMismatchWarning):
                layer.calibrate(outputs[rows], given[rows])
            totals[name] += _measure(layer(outputs[test]), labels[test])
    return totals


def _with_known_noise(
    images: Tensor, labels: Tensor, train: Tensor, held_out: Tensor, splits: int
) -> dict[str, Tensor]:
    """Every method for a known T, beside calibration on clean labels."""
    noise = NoiseModel.randomized_response(10, 0.2)
    network = _train(images[train], noise.corrupt(labels[train]))
    logits, clean = network(images[held_out]).detach(), labels[held_out]
    names: dict[str, Any] = {
        "standard, clean labels": "standard",
        **{name: name for name in METHODS},
    }
    totals = {name: torch.zeros(2) for name in names}
    for _ in range(splits):
        seen, test = torch.randperm(len(clean)).tensor_split([_CALIBRATE])
        noisy = noise.corrupt(clean[seen])
        for name, method in names.items():
            layer = ConformalLayer(noise, alpha=0.1, score="lac", method=method)
            with warnings.catch_warnings(action="ignore", category=SmallSampleWarning):
                layer.calibrate(logits[seen], noisy if name == method else clean[seen])
            totals[name] += _measure(layer(logits[test]), clean[test])
    return totals


def _one_audit(
    images: Tensor, logits: Tensor, weak: Tensor, labels: Tensor, page: Path | None
) -> None:
    plan = plan_audit(logits, weak, budget=_BUDGET)
    print("\nOne audit also says how good the first network and the rule are.\n")
    print(plan.complete(labels).report(logits))
    page = page or Path(tempfile.mkdtemp(prefix="torchcp_noise-")) / "check.html"
    plan.write_page(page, images=1 - images.view(-1, 8, 8), instructions="Which digit is this?")
    print(f"\nTo try the checking yourself, open {page.absolute()}")


def main(arguments: list[str] | None = None) -> None:
    """Print the coverage and set size of each method, beside calibration on clean labels."""
    parser = argparse.ArgumentParser(prog="python -m torchcp_noise.demo", description=main.__doc__)
    parser.add_argument("--splits", type=int, default=20, help="random splits to average over")
    parser.add_argument("--page", type=Path, help="where to write a page. Default: a new folder")
    options = parser.parse_args(arguments)
    try:
        splits = integer(options.splits, "--splits", 1)
    except ValueError as error:
        parser.error(str(error))
    torch.manual_seed(0)
    images, labels = _digits()
    train, held_out = torch.randperm(len(labels)).tensor_split([_TRAIN])
    weak = _rule(images, labels, train)
    network = _train(images[train], weak[train])
    rows = (images[held_out], weak[held_out], labels[held_out])
    print(f"Digits: {_CALIBRATE:,} calibration rows, {splits} splits.")
    print("The target is 0.900 coverage of the true label, with sets as small as can be.")
    print(
        f"\nA rule labels the digits, and is wrong on {(weak != labels).float().mean():.0%}. A "
        f"network learns its mistakes.\nWe buy {_BUDGET} checks, and `audit.learn` spends half "
        "of them on correcting the network."
    )
    _show(_with_weak_labels(network, *rows, splits), splits)
    print("\nNow 18% of the labels are wrong at random, by a known T, and nothing is checked.")
    _show(_with_known_noise(images, labels, train, held_out, splits), splits)
    _one_audit(rows[0], network(rows[0]).detach(), *rows[1:], options.page)


if __name__ == "__main__":
    main()
