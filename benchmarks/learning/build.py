"""Make the files that the other benchmarks of this folder read, from public repositories."""

import csv
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from .. import common, data
from ..images import networks
from ..images.sources import Images
from ..texts import models
from . import sources

ENCODER, IMAGE_NETWORK, SIDE = "sentence-transformers/all-MiniLM-L6-v2", "resnet18.a1_in1k", 128
# For each set: the most rows to use, and the share of them that the model trains on.
_SIZES = {"trec": (6000, 0.4), "semeval": (6000, 0.4), "mr": (5000, 0.4)}
_SIZES["cifar10n_imagenet"] = (12_000, 0.25)


def _features(inputs: list[str] | list[Path], labels: Tensor, device: torch.device) -> Tensor:
    if isinstance(inputs[0], str):
        return models.embeddings(ENCODER, inputs, device)
    network = networks.make_network("", 10, None, False, IMAGE_NETWORK).to(device)
    return networks.features_of(network, Images(inputs, labels, labels, SIDE))


def build(name: str, root: Path, folder: Path, device: torch.device) -> None:
    """Write ``<name>_features.npz``, and for texts ``<name>_texts.csv``."""
    examples, (most, share) = getattr(sources, name)(root), _SIZES[name]
    rows = torch.randperm(len(examples.clean), generator=data.seeded(0))[:most]
    clean, noisy = torch.tensor(examples.clean)[rows], torch.tensor(examples.noisy)[rows]
    inputs = [examples.inputs[row] for row in rows]
    features, size = _features(inputs, clean, device), len(examples.classes)
    train = torch.arange(len(rows)) < share * len(rows)
    taught = features[train & (noisy >= 0)], noisy[train & (noisy >= 0)]
    if isinstance(inputs[0], str):
        model = LogisticRegression(C=3, max_iter=1000).fit(*taught)
        outputs = np.zeros((len(rows), size))
        outputs[:, model.classes_] = model.predict_proba(features)
        with (folder / f"{name}_texts.csv").open("w", encoding="utf-8", newline="") as file:
            kept = sources.Examples(inputs, clean.tolist(), noisy.tolist(), examples.classes)
            csv.writer(file).writerows(kept.table())
    else:
        outputs = data.linear_probe(*taught, features, size)
    arrays = {"features": features.half(), "outputs": outputs, "clean": clean, "noisy": noisy}
    np.savez(folder / f"{name}_features.npz", **arrays, train=train, row=np.arange(len(rows)))


def main(arguments: list[str] | None = None) -> None:
    parser, names = common.parser("learning.build", __doc__), list(sources.REPOSITORIES)
    parser.add_argument("--clones", type=Path, required=True, help="the folder of the clones")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write to")
    parser.add_argument("--sets", nargs="+", choices=names, default=names)
    parser.add_argument("--device", type=common.device, default="cpu")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.sets:
        try:
            build(name, options.clones, options.out, options.device)
        except FileNotFoundError as error:
            clones = (f"git clone https://github.com/{x}" for x in sources.REPOSITORIES[name])
            parser.error(f"{error.filename} is missing. In {options.clones}: {'; '.join(clones)}")


if __name__ == "__main__":
    main()
