"""From images with noisy labels to prediction sets, as in Section 8 of the paper."""

import argparse
import statistics
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader

import torchcp_noise as tn
from torchcp_noise.plots import plot_against_n

from .. import common
from ..paper.runner import write_csv
from . import pipeline, sources


def _parser() -> argparse.ArgumentParser:
    parser = common.parser("images", __doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--csv", type=Path, help="rows of image path, noisy label, clean label")
    source.add_argument("--cifar10", type=Path, help="torchvision's root, or a folder of two CSVs")
    source.add_argument("--digits", action="store_true", help="scikit-learn's digits, made noisy")
    add = parser.add_argument
    add("--votes", type=Path, help="cifar10h-counts.npy, with --cifar10")
    add("--encoding", help="of a CSV that is not Unicode, such as cp1252")
    add("--classes", nargs="+", help="the names that a CSV's labels take, in order")
    add("--model", choices=["resnet18", "resnet34"], default="resnet18")
    add(
        "--weights",
        type=Path,
        help="a state_dict to start from. It must not have seen held-out images",
    )
    add("--epochs", type=int, help="default: 5, or 0 with --weights")
    add("--side", type=common.positive, default=32, help="images are resized to this square")
    add("--train-share", type=float, default=0.3, help="of a CSV's images, used to train")
    add("--clean-rows", type=common.positive, default=500, help="easy images taken as verified")
    add("--logdet", type=float, default=0.0, help="0.1 when some classes are rare")
    add("--budget", type=common.positive, default=200, help="checks for the audit")
    add("--repeats", type=common.positive, default=5, help="random splits of the held-out images")
    add("--seed", type=int, default=0)
    add("--device", type=common.device, default="cpu")
    add("--out", type=Path, default=Path("results"))
    return parser


def _run(options: argparse.Namespace) -> None:
    epochs = options.epochs if options.epochs is not None else 0 if options.weights else 5
    if epochs < (options.weights is None) or not 0 < options.train_share < 1:
        raise ValueError("--epochs must be positive without --weights, and --train-share in (0, 1)")
    torch.manual_seed(options.seed)
    options.out.mkdir(parents=True, exist_ok=True)
    if options.cifar10:
        if options.votes is None:
            raise ValueError("--cifar10 needs --votes, from github.com/jcpeterson/cifar-10h")
        training, held_out = sources.cifar10(
            options.cifar10, options.votes, options.side, options.seed
        )
    else:
        path = options.csv or sources.write_digits(options.out / "digits", options.seed)
        # The split ignores --epochs, so that saved weights meet the same held-out images again.
        images = sources.from_csv(path, options.side, options.encoding, options.classes)
        training, held_out = pipeline.hold_out(images, options.train_share)
    pipeline.check_verified(held_out)
    labels = [training.noisy, training.clean, held_out.noisy, held_out.clean]
    classes = len(options.classes or ()) or int(torch.cat(labels).max()) + 1
    network = pipeline.make_network(options.model, classes, options.weights, epochs > 0)
    network.to(options.device)
    if epochs:
        pipeline.train(network, training, epochs, options.device)
        torch.save(network.state_dict(), options.out / f"{options.model}.pt")
    features, _ = tn.extract_features(network, DataLoader(held_out, 256))
    probabilities = network.fc.cpu()(features).detach().softmax(1)
    arrays = {"features": features.half(), "probabilities": probabilities}
    np.savez(options.out / "features.npz", **arrays, noisy=held_out.noisy, clean=held_out.clean)
    sizes = (2_000, 1_000) if options.cifar10 else (5_000, 2_000)
    protocol = pipeline.Protocol(*sizes, options.clean_rows, options.logdet, options.budget)
    settings = features, probabilities, held_out, protocol
    records = [
        record
        for seed in range(options.seed, options.seed + options.repeats)
        for record in pipeline.compare(*settings, seed, options.device)
    ]
    _report(records, options.out)


def _report(records: list[dict], out: Path) -> None:
    write_csv(records, out / "images.csv")
    figure = Figure((10, 4), layout="constrained")
    plot_against_n(records, axes=figure.subplots(1, 2))
    figure.savefig(out / "images.png", dpi=100)
    sizes, runs = sorted({record["n"] for record in records}), {}
    for record in records:
        runs.setdefault(record["n"], {}).setdefault(record["seed"], {})[record["method"]] = record
    print(f"Estimated ε = {statistics.fmean(record['epsilon'] for record in records):.3f}")
    columns = [list(runs[size].values()) for size in sizes]
    rows = [(name, *(common.cell(found, name) for found in columns)) for name in columns[0][0]]
    print(common.table(["coverage, size", *(f"n = {size:,}" for size in sizes)], rows))


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    try:
        _run(parser.parse_args(arguments))
    except (ValueError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
