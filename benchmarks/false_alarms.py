"""How often the warnings about labels fire on right input, and on the faults that they are for."""

import warnings
from functools import partial
from pathlib import Path

import torch

import torchcp_noise as tn

from . import common, data

MODELS = ("cifar10", "20news", "weak model")
WARNINGS = {
    "shared mistakes": "more than T allows",
    "left out": "left out than",
    "pairing": "than chance",
    "classes": "classes in another order",
}


def run(folder: Path, model: str, size: int, seed: int) -> dict[str, bool]:
    """The weak model has four classes, and is right on 37% of the rows."""
    generator = data.seeded(seed)
    if model == MODELS[-1]:
        logits, clean = data.simulated_logits(size, 4, seed + 10**6, scale=0.45)
        outputs = logits.softmax(1)
    else:
        outputs, clean = data.real_probabilities(folder, model)
        rows = torch.randperm(len(clean), generator=generator)[:size]
        outputs, clean = outputs[rows], clean[rows]
    noise = tn.NoiseModel.randomized_response(outputs.shape[1], 0.2)
    noisy, sureness = noise.corrupt(clean, generator), outputs.amax(1)
    layer = tn.ConformalLayer(noise, method="descent", inputs="probabilities", generator=generator)

    def audited() -> None:
        plan = tn.plan_audit(
            outputs, noisy, budget=200, inputs="probabilities", generator=generator
        )
        later = ((outputs + 1e-6).log() + torch.randn(outputs.shape, generator=generator)).softmax(
            1
        )
        tn.ConformalLayer(plan.complete(clean[plan.rows]), inputs="probabilities").calibrate(later)

    def fires(call: object, *texts: str) -> bool:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                call()
            except ValueError:
                return True
        return any(text in str(found.message) for found in caught for text in texts)

    def labelled(labels: torch.Tensor) -> object:
        return partial(layer.calibrate, outputs, labels)

    dropped = noisy.masked_fill(torch.rand(size, generator=generator) < 0.2, -100)
    scores = tn.APS()(outputs, inputs="probabilities", generator=generator)
    hard = noisy.index_fill(0, sureness.argsort()[: size // 5], -100)
    return {
        "false: layer": fires(labelled(dropped), *WARNINGS.values()),
        "false: scores alone": fires(
            partial(tn.calibrate, scores, noisy, noise, method="descent"), *WARNINGS.values()
        ),
        "false: audit, later model": fires(audited, *WARNINGS.values()),
        "hardest fifth left out": fires(labelled(hard), WARNINGS["left out"]),
        "labels shuffled": fires(
            labelled(noisy[torch.randperm(size, generator=generator)]), WARNINGS["pairing"]
        ),
    }


def main() -> None:
    parser = common.parser("false_alarms", __doc__, data=True)
    parser.add_argument("--runs", type=common.positive, default=500)
    options = parser.parse_args()
    if options.data is None:
        parser.error(data.SOURCES)
    rows = []
    with common.workers() as pool:
        for model in MODELS:
            for size in (300, 3_000):
                runs = common.repeat(partial(run, options.data, model, size), options.runs, pool)
                rates = (f"{sum(found[key] for found in runs) / len(runs):.1%}" for key in runs[0])
                rows.append((model, f"{size:,}", *rates))
    print(common.table(["model", "n", *runs[0]], rows))


if __name__ == "__main__":
    main()
