"""Fine-tune a text encoder in Lightning on corrected labels, on weak ones, and on checks alone."""

import csv
import logging
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
import transformers
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import DataLoader

import torchcp_noise as tn
from torchcp_noise.lightning import ConformalCallback

from .. import common, data
from .build import ENCODER
from .sets import load

_BATCH, _EPOCHS, _RATE = 32, 2, 2e-4
ALONE, WEAK, CORRECTED, REPEATED = ARMS = ("checks", "weak", "corrected", "repeated")


class Classifier(lightning.LightningModule):
    def __init__(self, encoder: str, size: int) -> None:
        super().__init__()
        kind = transformers.AutoModelForSequenceClassification
        self.network = kind.from_pretrained(encoder, num_labels=size).train()

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        return self.network(input_ids, attention_mask).logits

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        return cross_entropy(self(batch["input_ids"], batch["attention_mask"]), batch["labels"])

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), _RATE)
        steps = self.trainer.estimated_stepping_batches
        schedule = transformers.get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def _read_texts(folder: Path, name: str) -> list[str]:
    """In the order of the set's rows."""
    with (folder / f"{name}_texts.csv").open(encoding="utf-8-sig", newline="") as file:
        texts = [record["text"] for record in csv.DictReader(file)]
    with np.load(folder / f"{name}_features.npz") as arrays:
        return [texts[row] for row in arrays["row"]]


def run(
    folder: Path, name: str, encoder: str, arms: list[str], seed: int
) -> dict[str, dict[str, float]]:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    whole, tokenizer = load(folder, name), transformers.AutoTokenizer.from_pretrained(encoder)
    tokens = [tokenizer(text, truncation=True, max_length=64) for text in _read_texts(folder, name)]
    (outputs, features, clean, noisy, train), size = whole, whole.outputs.shape[1]
    audited, test = whole.split(data.seeded(seed))
    audit = whole.audit(audited, seed)
    correction = audit.learn(outputs[audited], features=features[audited], inputs="probabilities")
    places, answers = audit.training_checks
    checked, train = audited[places], train.nonzero()[:, 0]

    def loader(rows: Tensor, labels: Tensor, **options: Any) -> DataLoader:
        items = [{**tokens[row], "labels": y} for row, y in zip(rows, labels.tolist(), strict=True)]
        collate = transformers.DataCollatorWithPadding(tokenizer)
        return DataLoader(items, _BATCH, collate_fn=collate, **options)

    labelled = train[noisy[train] >= 0]
    corrected = correction(outputs[train], features=features[train], labels=noisy[train]).softmax(1)
    # For each arm: the rows that have no check, their targets, and the copies of each check.
    ways = {
        ALONE: (train[:0], corrected[:0], 1),
        WEAK: (labelled, one_hot(noisy[labelled], size), 1),
        CORRECTED: (train, corrected, 1),
        REPEATED: (train, corrected, len(train) // len(checked)),
    }
    record = {}
    for arm in arms:
        torch.manual_seed(seed)
        rows, targets, copies = ways[arm]
        rows = torch.cat([rows, checked.repeat(copies)])
        targets = torch.cat([targets, one_hot(answers.repeat(copies), size)])
        model, layer = Classifier(encoder, size), tn.ConformalLayer(audit, score="lac")
        trainer = lightning.Trainer(
            # Every arm takes about as many steps, however few rows it has.
            max_epochs=round(_EPOCHS * (len(train) + len(checked)) / len(rows)),
            callbacks=[ConformalCallback(layer, loader(audited, noisy[audited]))],
            barebones=True,
        )
        with warnings.catch_warnings(action="ignore"):
            trainer.fit(model, loader(rows, targets.float(), shuffle=True))
        with torch.no_grad():
            model.eval()
            batches = loader(test, clean[test])
            logits = torch.cat([model(x["input_ids"], x["attention_mask"]) for x in batches])
        record[arm] = common.measure(layer(logits), clean[test])
        record[arm]["accuracy"] = float((logits.argmax(1) == clean[test]).double().mean())
    return record


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("learning.fine_tuning", __doc__, data=True)
    parser.add_argument("--set", default="trec", help="one that has a <set>_texts.csv")
    parser.add_argument("--encoder", default=ENCODER)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS, help="what to train on")
    parser.add_argument("--runs", type=common.positive, default=3)
    options = parser.parse_args(arguments)
    if options.data is None or not (options.data / f"{options.set}_texts.csv").is_file():
        parser.error("pass --data DIR, a folder that benchmarks.learning.build has written")
    job = partial(run, options.data, options.set, options.encoder, options.arms)
    runs = [job(seed) for seed in range(options.runs)]
    rows = [
        [
            arm,
            common.cell(runs, arm),
            ", ".join(f"{found[arm]['size']:.2f}" for found in runs),
            f"{common.mean_of(runs, arm, 'accuracy'):.3f}",
        ]
        for arm in options.arms
    ]
    print(common.table(["trained on", "coverage, size", "each run's size", "accuracy"], rows))


if __name__ == "__main__":
    main()
