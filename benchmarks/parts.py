"""Tags, tokens, masks and clusters. `pip install mapie` adds its controllers."""

import warnings
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchcp_noise as tn
from torchcp_noise import multilabel

from . import common, data, memory
from .questions.population import PROBABILITIES, clopper_pearson

ALPHA, BUDGET, POSITIONS = 0.1, 300, 40
Results = dict[str, dict[str, float]]


@lru_cache(maxsize=2)
def _arrays(folder: Path, name: str) -> dict[str, Tensor]:
    with np.load(folder / "parts" / f"{name}.npz") as file:
        return {key: torch.from_numpy(file[key]) for key in file if key != "classes"}


@lru_cache(maxsize=2)
def _tagged(folder: Path, name: str) -> list[Tensor]:
    """Outputs, weak and true labels. Sentences become ``[n, POSITIONS, 4]``, without class O."""
    arrays = _arrays(folder, name)
    if "sentence" not in arrays:
        return [arrays["probabilities"].float(), arrays["noisy"], arrays["clean"]]
    hot = (torch.eye(5)[arrays[key].long()] for key in ("noisy", "clean"))
    sizes = arrays["sentence"].unique_consecutive(return_counts=True)[1].tolist()
    return [
        torch.nn.utils.rnn.pad_sequence(x[:, 1:].split(sizes), True, fill)[:, :POSITIONS].float()
        for x, fill in zip((arrays["probabilities"], *hot), (0, -100, -100), strict=True)
    ]


def _measured(chosen: Tensor, truth: Tensor, precision: bool = False) -> dict[str, float]:
    chosen, true = (chosen & (truth >= 0)).flatten(1), (truth == 1).flatten(1)
    totals = (chosen if precision else true).sum(1)
    risk = float((1 - (chosen & true).sum(1) / totals)[totals > 0].mean().nan_to_num(0))
    return {
        "risk": risk,
        "size": float(chosen.sum(1).float().mean()),
        "over": risk > (0.4 if precision else ALPHA),
    }


def _mapie(outputs: Tensor, rows: Tensor, truth: Tensor) -> Tensor:
    """The tags of RCPS with its betting bound. Its grid is even, so it gets the outputs' ranks."""
    from mapie.risk_control import MultiLabelClassificationController

    ranks = torch.searchsorted(outputs[outputs > 0].sort().values, outputs.contiguous())
    ranks, true = ranks / ranks.max(), (truth == 1).flatten(1)
    controller = MultiLabelClassificationController(
        lambda x: x, "recall", "rcps", 1 - ALPHA, 0.95, "wsr", np.arange(250) / 250
    )
    checked = ranks[rows].flatten(1)[true.any(1)].numpy(), true[true.any(1)].long().numpy()
    return ranks > controller.calibrate(*checked).best_predict_param[0]


def tags(folder: Path, name: str, seed: int) -> Results:
    (outputs, weak, clean), generator = _tagged(folder, name), data.seeded(seed)
    rows = torch.randint(len(outputs), (3_000,), generator=generator)

    def audit(answers: Tensor, **options: int) -> multilabel.Audit:
        options = {"budget": BUDGET, "generator": generator, **PROBABILITIES, **options}
        return multilabel.plan_audit(outputs[rows], weak[rows], **options).complete(answers[rows])

    def controlled(
        audit: multilabel.Audit, values: Tensor = outputs, **options: object
    ) -> dict[str, float]:
        (layer := multilabel.RiskLayer(audit, **options)).calibrate(values[rows])
        return _measured(layer(values), clean, layer.control == "precision")

    with warnings.catch_warnings(action="ignore"):
        found = {"weak tags, no checks": controlled(audit(weak, budget=2_700))}
        found["on average"] = controlled(checked := audit(clean))
        found["with a confidence"] = controlled(checked, confidence=0.95)
        with suppress(ImportError):
            chosen = _mapie(outputs, rows[checked.rows], checked.answers)
            found["MAPIE's RCPS"] = _measured(chosen, clean)
        found["precision, at 0.4"] = controlled(
            checked, alpha=0.4, control="precision", confidence=0.95
        )
        if outputs.ndim == 2:
            learning = audit(clean, budget=BUDGET + 150, learn=150)
            corrected = learning.learn(outputs[rows], **PROBABILITIES)(outputs)
            found["150 more to learn"] = controlled(learning, corrected)
    return found


def _interval(low: float, high: float, truth: float) -> dict[str, float]:
    return {"width": high - low, "missed": not low <= truth <= high}


def documents(folder: Path, seed: int) -> Results:
    arrays, generator = _arrays(folder, "noisebench_crowd"), data.seeded(seed)
    outputs, weak, clean = arrays["probabilities"], arrays["noisy"].long(), arrays["clean"].long()
    own = torch.arange(len(clean)).split(
        arrays["document"].unique_consecutive(return_counts=True)[1].tolist()
    )
    right = outputs.argmax(1) == clean
    truth = float(torch.stack([right[rows].float().mean() for rows in own]).mean())
    drawn = [own[i] for i in torch.randint(len(own), (100,), generator=generator)]
    rows = torch.cat(drawn)
    ids = torch.arange(100).repeat_interleave(torch.tensor(list(map(len, drawn))))
    with common.quiet():
        plan = tn.plan_audit(
            outputs[rows],
            weak[rows],
            budget=500,
            clusters=ids,
            generator=generator,
            **PROBABILITIES,
        )
        report = plan.complete(clean[rows]).report(outputs[rows], **PROBABILITIES)
    hits = sum(int(right[x[torch.randint(len(x), (), generator=generator)]]) for x in drawn)
    return {
        "clusters=": _interval(*report.accuracy[1:], truth),
        "one row of each": _interval(*clopper_pearson(hits, 100), truth),
    }


def patients(seed: int) -> Results:
    (all_logits, all_clean), generator = data.simulated_logits(20_000, 4, 0), data.seeded(seed)
    all_logits = all_logits[:, None] + 0.2 * torch.randn(20_000, 40, 4, generator=data.seeded(1))
    drawn, ids = torch.randint(20_000, (100,), generator=generator), torch.arange(4_000) // 40
    logits, clean = all_logits[drawn].flatten(0, 1), all_clean[drawn][ids]
    truth, found = float((all_logits[:, 0].argmax(1) == all_clean).float().mean()), {}
    for way, clusters in (("rows taken as independent", None), ("clusters=", ids)):
        with warnings.catch_warnings(action="ignore"):
            audit = tn.plan_audit(
                logits, budget=500, clusters=clusters, generator=generator
            ).complete(clean)
            (layer := tn.ConformalLayer(audit, score="lac", confidence=0.95)).calibrate(logits)
            found[way] = _interval(*audit.report(logits).accuracy[1:], truth)
        found[way]["under"] = (
            common.measure(layer(all_logits[:, 0]), all_clean)["coverage"] < 1 - ALPHA
        )
    return found


def masks(side: int) -> str:
    """Seconds to calibrate on ``BUDGET`` checked masks, in which a disc is the object."""
    generator, axis = data.seeded(0), torch.linspace(-1, 1, side)
    radii = 0.2 + 0.5 * torch.rand(BUDGET + BUDGET // 9, 1, 1, generator=generator)
    truth = axis[:, None] ** 2 + axis**2 < radii**2
    outputs = (
        torch.randn(truth.shape, generator=generator).add_(truth, alpha=3).sub_(1.5).sigmoid_()
    )
    audit = multilabel.plan_audit(
        outputs, budget=BUDGET, generator=generator, **PROBABILITIES
    ).complete(truth)
    checked, true = outputs[audit.rows], truth[audit.rows]
    jobs = {"RiskLayer": partial(multilabel.RiskLayer(audit).calibrate, outputs)}
    jobs["one pass and one sort"] = lambda: checked[true].sort()
    seconds = {name: common.timed(job, 3) for name, job in jobs.items()}
    with suppress(ImportError), warnings.catch_warnings(action="ignore"):
        from mapie.risk_control import SemanticSegmentationController

        def mapie() -> None:
            # It holds a hundred copies of its input, so it gets a few images at a time.
            controller = SemanticSegmentationController(lambda x: x, method="crc")
            for x, y in zip(checked[:, None].split(2), true[:, None].split(2), strict=True):
                controller.compute_risks(x.numpy(), y.long().numpy())
            controller.compute_best_predict_param()

        seconds["MAPIE"] = common.timed(mapie, 1, warm=False)
    return common.table(
        [f"masks of {side} × {side}", "seconds"], [[k, f"{x:.2f}"] for k, x in seconds.items()]
    )


def fit_megabytes(count: int) -> str:
    """The peak memory of ``fit`` on this many masks of 128 × 128. That needs a fresh process."""
    outputs = torch.randn(128, 128, generator=data.seeded(0)).expand(count, -1, -1)
    plan = multilabel.plan_audit(outputs, budget=BUDGET, generator=data.seeded(1))
    layer = multilabel.RiskLayer(plan.complete(dict.fromkeys(plan.rows.tolist(), outputs[0] > 0)))
    peak = memory.watch(torch.device("cpu"))
    layer.fit(torch.clone, torch.utils.data.DataLoader(outputs, 64), progress=False)
    return f"{peak():,.0f}"


def _table(title: str, runs: list[Results]) -> str:
    keys = list(next(iter(runs[0].values())))
    return common.table(
        [title, *keys], [[x, *(f"{common.mean_of(runs, x, k):.3f}" for k in keys)] for x in runs[0]]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("parts", __doc__, data=True)
    parser.add_argument("--runs", type=common.positive, default=200)
    parser.add_argument("--side", type=common.positive, default=512, help="of the masks")
    options = parser.parse_args(arguments)
    jobs = {"100 simulated patients": patients}
    if options.data is not None:
        jobs |= {x: partial(tags, options.data, x) for x in ("goemotions_gpt4", "noisebench_crowd")}
        jobs["100 documents"] = partial(documents, options.data)
    with common.workers() as pool:
        for title, job in jobs.items():
            print(_table(title, common.repeat(job, options.runs, pool)), flush=True)
    print(masks(options.side))
    peaks = [[f"{n:,}", memory.isolated(fit_megabytes, n)] for n in (10_000, 100_000)]
    print(common.table(["masks that `fit` reads", "peak MB"], peaks))


if __name__ == "__main__":
    main()
