"""The audit beside the methods that use T, on real weak labels. docs/results.md has the format."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import Tensor

import torchcp_noise as tn

from . import certified, common, data
from .weak_sets import HUMAN, WeakSet, load, names_in

WITH_T = ("asymptotic+", "last_crossing", "descent")
ALONE, AUDIT, CAPPED = "checked rows alone", "audit", "asymptotic+, capped"
DOUBLED, TWO_ROUNDS = "audit, twice the budget", "audit, half and then twice"
Record = dict[str, dict[str, float]]


def trial(
    weak: WeakSet, source: object, outputs: Tensor, labels: Tensor | None, **options: object
) -> tuple[tn.ConformalLayer, dict[str, float]]:
    """A layer, and its coverage and size on the whole set, which is the population."""
    layer = tn.ConformalLayer(source, inputs="probabilities", **options)
    warned = common.warns(partial(layer.calibrate, outputs, labels))
    return layer, {**common.measure(layer(weak.probabilities), weak.clean), "warned": warned}


def run(folder: Path, name: str, size: int, budget: int, learn: int, seed: int) -> Record:
    weak, generator = load(folder, name), data.seeded(seed)
    rows, noisy = weak.draw(size, generator)
    outputs, clean = weak.probabilities[rows], weak.clean[rows]
    attempt = partial(trial, weak, generator=generator)
    blind = partial(
        attempt, tn.NoiseModel.randomized_response(outputs.shape[1], 0), method="standard"
    )

    def audit(labels: object = noisy, **options: int) -> tn.Audit:
        plan = tn.plan_audit(
            outputs, labels, inputs="probabilities", generator=generator, **options
        )
        return plan.complete(clean[plan.rows])

    checked, (standard, found) = audit(budget=budget), blind(outputs, noisy)
    record = {common.CLEAN: blind(outputs, clean)[1], "standard": found}
    if (noise := weak.exact_noise()) is not None:
        for method in WITH_T:
            own = {"method": method, "generator": data.seeded(seed + 10**6)}
            record[method] = attempt(noise, outputs, noisy, **own)[1]
        capped = noise.capped(outputs, noisy, inputs="probabilities")
        record[CAPPED] = attempt(capped, outputs, noisy, generator=data.seeded(seed + 10**6))[1]
    record[ALONE] = blind(outputs[:budget], clean[:budget])[1]
    record[AUDIT] = attempt(checked, outputs, None)[1]
    if weak.noisy is not None and weak.votes is not None:
        record["audit, all votes"] = attempt(
            audit(tn.Votes(weak.votes[rows]), budget=budget), outputs, None
        )[1]
    first = audit(budget=max(budget // 2, 1))
    more = first.extend(outputs, budget=2 * budget, inputs="probabilities", generator=generator)
    record[TWO_ROUNDS] = attempt(more.complete(clean), outputs, None)[1]
    record[DOUBLED] = attempt(audit(budget=2 * budget), outputs, None)[1]
    for taught in (0, learn):
        larger = audit(budget=budget + learn, learn=taught)
        for score in ("lac", "aps"):
            record[f"{score.upper()}, learn={taught}"] = attempt(
                larger, outputs, None, score=score
            )[1]
    # The interval, for sets that the checks played no part in. Few disagree at a small alpha.
    for title, alpha in (("interval", 0.1), ("interval, alpha=0.01", 0.01)):
        standard.alpha, standard.score = alpha, "lac"
        with warnings.catch_warnings(action="ignore"):
            standard.calibrate(outputs, noisy)
        sets = standard(weak.probabilities)
        true = common.measure(sets, weak.clean)["coverage"]
        _, low, high = checked.coverage(sets[rows])
        record[title] = {"held": low <= true <= high, "width": high - low}
    return record


def grouped(folder: Path, size: int, budget: int, seed: int) -> Record:
    """Coverage with LAC among CIFAR-10H's sure and unsure rows, by one threshold and by two."""
    weak, generator = load(folder, HUMAN), data.seeded(seed)
    (rows, noisy), sure = weak.draw(size, generator), weak.probabilities.amax(1) > 0.99
    outputs = weak.probabilities[rows]
    plan = tn.plan_audit(outputs, noisy, budget=budget, inputs="probabilities", generator=generator)
    layer = tn.ConformalLayer(
        plan.complete(weak.clean[rows][plan.rows]), score="lac", inputs="probabilities"
    )
    record = {}
    for title, groups in (("marginal", None), ("grouped", sure)):
        with common.quiet():
            layer.calibrate(outputs, groups=groups if groups is None else groups[rows])
        sets = layer(weak.probabilities, groups)
        for part, mask in (("sure", sure), ("unsure", ~sure)):
            record[f"{title}, {part}"] = common.measure(sets[mask], weak.clean[mask])
    return record


def report(results: dict[str, list[Record]], budget: int, learn: int) -> str:
    def rows(arms: list[str], cell: object) -> list[list[str]]:
        return [
            [arm, *(cell(runs, arm) if arm in runs[0] else "" for runs in results.values())]
            for arm in arms
        ]

    def spread(runs: list[Record], arm: str) -> float:
        return statistics.pstdev(run[arm]["coverage"] for run in runs)

    def worth(runs: list[Record], arm: str) -> str:
        own = spread(runs, arm)
        return f"±{own:.3f}, {(spread(runs, ALONE) / max(own, 1e-9)) ** 2:.2f}"

    def held(runs: list[Record], arm: str) -> str:
        return f"{common.mean_of(runs, arm, 'held'):.1%}, {common.mean_of(runs, arm, 'width'):.3f}"

    audits = [ALONE, AUDIT, "audit, all votes", DOUBLED, TWO_ROUNDS]
    taught = [f"{score}, learn={m}" for score in ("LAC", "APS") for m in (0, learn)]
    tables = {
        "coverage, size": rows([common.CLEAN, "standard", *WITH_T, CAPPED, *audits], common.cell),
        "spread, worth": rows(audits, worth),
        f"budget {budget + learn}": rows(taught, common.cell),
        "held, width": rows(["interval", "interval, alpha=0.01"], held),
        "warned": rows([WITH_T[0]], lambda runs, arm: f"{common.mean_of(runs, arm, 'warned'):.0%}"),
    }
    return "\n".join(common.table([title, *results], body) for title, body in tables.items())


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("weak_labels", __doc__, data=True)
    for name, default in (("runs", 300), ("rows", 5_000), ("budget", 200), ("learn", 60)):
        parser.add_argument(f"--{name}", type=common.positive, default=default)
    tables = ["average", "certified", "budgets"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--figure", type=Path, help="where to draw the budgets")
    options = parser.parse_args(arguments)
    if options.data is None or not (names := names_in(options.data)):
        parser.error("pass --data DIR, a folder of .npz files. docs/results.md has the format")
    for name in names:
        load(options.data, name)
    print(f"alpha = 0.1, APS unless stated, {options.rows:,} rows, a budget of {options.budget}\n")
    with common.workers() as pool:

        def on_each(job: Callable[..., Record], runs: int, *sizes: int) -> dict[str, list[Record]]:
            jobs = {name: partial(job, options.data, name, options.rows, *sizes) for name in names}
            return {name: common.repeat(job, runs, pool) for name, job in jobs.items()}

        if "average" in options.tables:
            results = on_each(run, options.runs, options.budget, options.learn)
            print(report(results, options.budget, options.learn), flush=True)
        if "average" in options.tables and HUMAN in names:
            job = partial(grouped, options.data, options.rows, options.budget)
            runs = common.repeat(job, options.runs, pool)
            title = "CIFAR-10H, LAC, top probability over 0.99 or not"
            cells = [(arm, common.cell(runs, arm)) for arm in runs[0]]
            print(common.table([title, "coverage, size"], cells), flush=True)
        if "certified" in options.tables:
            print(
                certified.report(on_each(certified.run, options.runs, options.budget)), flush=True
            )
        if "budgets" in options.tables:
            # Mean sizes settle sooner than rates of failure do.
            print(
                certified.budget_report(
                    found := on_each(certified.by_budget, -(-options.runs // 6))
                )
            )
            if options.figure:
                certified.budget_plot(found, options.figure)


if __name__ == "__main__":
    main()
