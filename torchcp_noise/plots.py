"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from .audit.order import check_order_of_sets
from .audit.questions.report import Report
from .audit.workflow import Audit
from .bounds.bridge import quantile_grid
from .calibration.pipeline import calibrate
from .calibration.settings import Settings
from .calibration.streams import Stream
from .evidence.signed_cdf import SignedCDF
from .inputs.arguments import confidence_level, miscoverage
from .inputs.arrays import as_tensor
from .inputs.loaders.batches import Batch
from .inputs.names import Naming
from .inputs.outputs import to_rows
from .inputs.types import ArrayLike, Classes, Labels
from .methods.method import Method
from .methods.table import MethodName
from .noise.held_out import History
from .noise.model import NoiseModel, check_noise
from .sampling.checks import Entries
from .sampling.figures import means
from .sampling.search import intervals

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("torchcp_noise.plots needs matplotlib: pip install matplotlib") from error

__all__ = [
    "plot_against_n",
    "plot_audit",
    "plot_cdf",
    "plot_estimate",
    "plot_noise",
    "plot_report",
    "plot_set_sizes",
]

_MAX_ANNOTATED, _MAX_NAMED, _MAX_TICKS = 12, 40, 6
_CURVE_POINTS = 60


def _new_axes(columns: int = 1) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=(5.5 * columns, 4.2), layout="constrained")[1]


def plot_cdf(
    scores: ArrayLike,
    labels: Labels,
    noise: NoiseModel,
    *,
    alpha: float = 0.1,
    method: MethodName | Method[Any] = "asymptotic+",
    generator: torch.Generator | None = None,
    classes: Classes | None = None,
    ax: Axes | None = None,
) -> Axes:
    """F̂₀ beside the noisy-label CDF, with the level and the threshold of each.

    The arguments are those of ``calibrate``, with a marginal method.

    Examples:
        >>> ax = tn.plots.plot_cdf(tn.LAC()(logits), noisy_labels, noise)
    """
    stream = Stream(Settings.checked(check_noise(noise), classes=classes), lasting=False)
    stream.add(Batch(scores, labels), generator)
    data, noise, *_ = stream.evidence(generator, shared=False)
    assert isinstance(data, SignedCDF)
    # Both thresholds are found on the same votes, in one order of the classes, and under one cap.
    problem = data.matrix.values, data.matrix.labels, noise.described_as(naming=Naming())
    ours = calibrate(*problem, alpha=alpha, method=method, generator=generator)
    if ours.threshold.ndim:
        raise ValueError(f"{ours.method!r} has a threshold per class. Plot a marginal method.")
    standard = calibrate(*problem, alpha=alpha, method="standard")
    points = quantile_grid(data.matrix.ascending, 1000).unique_consecutive()
    noisy = torch.searchsorted(data.matrix.ascending, points, right=True).double()
    ax = ax or _new_axes()
    curves = [
        (noisy, "noisy label", standard, "C1"),
        (data.counter.at(points), "true label, estimated", ours, "C0"),
    ]
    for counts, name, result, colour in curves:
        shares = (counts / data.num_samples).tolist()
        ax.step(points.tolist(), shares, where="post", color=colour, label=name)
        threshold = result.threshold.item()
        name = f"{result.method} threshold, {threshold:.4g}"
        ax.axvline(
            threshold if math.isfinite(threshold) else math.nan, c=colour, ls="--", label=name
        )
    ax.axhline(1 - alpha, color="0.3", linestyle=":", label=f"1 − α = {1 - alpha:g}")
    ax.set(xlabel="threshold", ylabel="coverage")
    ax.legend(loc="best", fontsize="small")
    return ax


def plot_audit(
    scores: ArrayLike,
    audit: Audit,
    *,
    alpha: float = 0.1,
    confidence: float = 0.95,
    thresholds: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """True-label coverage against the threshold, with its interval at each threshold.

    Args:
        scores: ``[n, K]`` scores of all the plan's rows, in its order.
        audit: the checks.
        alpha: marks the target coverage.
        confidence: of the interval.
        thresholds: maps names to thresholds to mark, such as a T-based calibration's.
        ax: the axes.

    Examples:
        >>> ax = tn.plots.plot_audit(tn.LAC()(logits), audit)
    """
    if not isinstance(audit, Audit):
        raise ValueError(f"`audit` must be an Audit, but is a {type(audit).__name__}.")
    rows = to_rows(as_tensor(scores, "scores"), audit.num_classes, 1, "scores")
    values = rows.following(scores, audit.naming).values.cpu().double()
    audit.design.check_count(len(values))
    check_order_of_sets(audit.design, audit.answers, values == values.amin(1, keepdim=True))
    spaced = (quantile_grid(x, _CURVE_POINTS) for x in (values.amin(1), values.flatten()))
    points = torch.cat(list(spaced)).unique()
    points = points[points.isfinite()]
    guessed, checked = audit.at_guesses_and_answers(values, math.inf)
    checks = audit.checks(None)
    wanted = [means(checks, Entries.of_rows(guessed <= x, checked <= x)) for x in points]
    found = [each[0] for each in intervals(wanted, confidence_level(confidence))]
    (value, low, high), points = zip(*found, strict=True), points.tolist()
    ax = ax or _new_axes()
    ax.fill_between(points, low, high, alpha=0.25, lw=0, label=f"{confidence:.0%} interval")
    ax.plot(points, value, color="C0", label="true label, from the audit")
    for index, (name, threshold) in enumerate((thresholds or {}).items(), 1):
        ax.axvline(
            float(threshold), c=f"C{index}", ls="--", label=f"{name}, {float(threshold):.4g}"
        )
    ax.axhline(1 - miscoverage(alpha), color="0.3", linestyle=":", label=f"1 − α = {1 - alpha:g}")
    ax.set(xlabel="threshold", ylabel="coverage")
    ax.legend(loc="best", fontsize="small")
    return ax


def plot_report(report: Report, *, ax: Axes | None = None) -> Axes:
    """The figures of ``Audit.report``, each with its interval.

    Examples:
        >>> ax = tn.plots.plot_report(audit.report(logits))
    """
    if not isinstance(report, Report):
        raise ValueError("`report` must be what `audit.report(outputs)` returned.")
    ax, names = ax or _new_axes(), report.shown()
    overall = {"accuracy": report.accuracy, "weak labels' accuracy": report.label_accuracy}
    totals = {name: estimate for name, estimate in overall.items() if estimate}
    series = [
        (title, f"C{index}", 0.25 * (index - 1), [getattr(report, title)[k] for k in names])
        for index, title in enumerate(("precision", "recall", "share"))
    ]
    for title, colour, start, found in (*series, ("", "0.2", len(names), list(totals.values()))):
        value, low, high = zip(*found, strict=True)
        places = [start + place for place in range(len(found))]
        ax.hlines(places, low, high, color=colour)
        ax.plot(value, places, "o", color=colour, markersize=4, label=title)
    labels = [str(name).replace("$", r"\$") for name in (*names, *totals)]
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlim=(-0.01, 1.01), ylim=(len(labels) - 0.4, -0.6))
    ax.set_xlabel(f"{100 * report.confidence:g}% intervals, each for its figure alone")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def plot_noise(
    noise: NoiseModel, class_names: Sequence[Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """T as a heat map: a column for each clean label, a row for each noisy one.

    Examples:
        >>> ax = tn.plots.plot_noise(noise)
    """
    matrix, size = check_noise(noise).matrix.detach().cpu(), noise.num_classes
    class_names = noise.classes if class_names is None else class_names
    if class_names is not None and len(class_names) != size:
        raise ValueError(f"Got {len(class_names)} `class_names` for {size} classes.")
    ax = ax or _new_axes()

    # A square-root scale keeps small error rates visible beside the diagonal.
    image = ax.imshow(matrix.numpy(), cmap="Blues", norm=PowerNorm(0.5, 0, 1))
    ax.figure.colorbar(image, ax=ax, label="P(noisy | clean)")
    if size <= _MAX_NAMED:
        names = [str(name) for name in (range(size) if class_names is None else class_names)]
        slanted: dict[str, Any] = {} if class_names is None else {"rotation": 45, "ha": "right"}
        ax.set_xticks(range(size), names, **slanted)
        ax.set_yticks(range(size), names)
    for row, column in (matrix >= 0.005).nonzero().tolist() if size <= _MAX_ANNOTATED else ():
        value = float(matrix[row, column])
        colour = "white" if value > 0.4 else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=7)
    ax.set(xlabel="clean label", ylabel="noisy label")
    return ax


def plot_estimate(noise: NoiseModel, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """The evidence behind ``estimate_noise``'s result: losses, and T's error rates, by epoch.

    Examples:
        >>> noisy = embeddings[200:], noisy_labels[200:]
        >>> clean = embeddings[:200], true_labels[:200]
        >>> options = {"num_classes": 4, "backbone": "linear", "progress": False}
        >>> estimate = tn.lightning.estimate_noise(noisy=noisy, clean=clean, **options)
        >>> losses, rates = tn.plots.plot_estimate(estimate)
    """
    history: History | None = check_noise(noise).history
    if history is None:
        raise ValueError(
            "`noise` has no history. Pass the very object that `estimate_noise` returned."
        )
    left, right = _new_axes(2) if axes is None else axes
    for index, name in enumerate(history.backbones):
        trained, held_out = history.losses[:, index].T.tolist()
        left.plot(held_out, c=f"C{index}", lw=2.5 if index == history.chosen else 1, label=name)
        left.plot(trained, c=f"C{index}", lw=0.8, ls=":")
    left.set(xlabel="epoch", ylabel="loss: held out, and dotted in training")
    errors, size = 1 - history.kept, noise.num_classes
    for label, rates in enumerate(errors.T[:_MAX_ANNOTATED].tolist()):
        right.plot(
            rates, lw=0.7, alpha=0.6, label=str(noise.classes[label] if noise.classes else label)
        )
    right.plot(errors.mean(1).tolist(), c="black", lw=2, label="mean, in training")
    folds = [epsilon * (size - 1) / size for epsilon in history.by_fold]
    right.plot([history.epoch] * len(folds), folds, "kx", label="held-out folds")
    right.axhline(noise.epsilon * (size - 1) / size, c="black", ls="--", label="estimate")
    right.set(xlabel="epoch", ylabel="share of a class that is mislabelled")
    for ax in (left, right):
        ax.axvline(history.epoch, color="0.3", lw=0.6)
        ax.legend(fontsize="x-small", ncols=2)
    return left, right


def plot_set_sizes(sets: ArrayLike, *, dim: int = 1, ax: Axes | None = None) -> Axes:
    """The share of sets of each size. A dict from names to sets draws them side by side.

    Examples:
        >>> ax = tn.plots.plot_set_sizes(logits.softmax(1) > 0.05)
    """
    named = sets if isinstance(sets, Mapping) else {"sets": sets}
    ax, width = ax or _new_axes(), 0.8 / len(named)
    for index, (name, masks) in enumerate(named.items()):
        masks = as_tensor(masks, "sets")
        if masks.dtype != torch.bool:
            raise ValueError("`sets` must be boolean. Pass `layer(outputs)`, not the outputs.")
        sizes = to_rows(masks, None, dim, "sets").values.sum(1).cpu()
        present, counts = sizes.unique(return_counts=True)
        places = present + (index + 0.5) * width - 0.4
        label = f"{name}, mean {sizes.double().mean():.2f}"
        ax.bar(places.tolist(), (counts / len(sizes)).tolist(), width, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="labels in the set", ylabel="share of sets")
    ax.legend()
    return ax


def error_bars(
    ax: Axes, runs: Sequence[Mapping[str, Any]], x: str, y: str, order: list[str]
) -> None:
    """Means of ``y`` against ``x``, ± two standard errors. ``order`` fixes each method's look."""
    for index, method in enumerate(order):
        groups = defaultdict(list)
        for run in runs:
            if run["method"] == method and math.isfinite(run[y]):
                groups[run[x]].append(float(run[y]))
        places = sorted(groups)
        values = [groups[place] for place in places]
        errors = [2 * statistics.stdev(v) / math.sqrt(len(v)) if len(v) > 1 else 0 for v in values]
        means, marker = [statistics.fmean(v) for v in values], "os^vDPX*<>"[index % 10]
        ax.errorbar(
            places, means, errors, color=f"C{index}", marker=marker, ms=4, lw=1.2, label=method
        )
    ax.set(xscale="log", xlabel=x, ylabel=y)
    if len(ticks := sorted({run[x] for run in runs})) <= _MAX_TICKS:
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)


def plot_against_n(
    runs: Iterable[Mapping[str, Any]], *, alpha: float = 0.1, axes: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """Coverage and set size against the calibration size, ± two standard errors.

    Args:
        runs: a dict for each run, with ``method``, ``n``, ``coverage`` and ``size``. From a pandas
            frame, pass ``frame.to_dict("records")``.
        alpha: marks the target coverage.
        axes: two axes, for coverage and for size.

    Examples:
        >>> run = {"method": "descent", "coverage": 0.9, "size": 2.0}
        >>> runs = [{**run, "n": n} for n in (500, 5000)]
        >>> left, right = tn.plots.plot_against_n(runs)
    """
    runs, keys = list(runs), {"method", "n", "coverage", "size"}
    if not runs or not all(isinstance(run, Mapping) and keys <= run.keys() for run in runs):
        raise ValueError(f"`runs` must be dicts with the keys {sorted(keys)}, and not be empty.")
    left, right = _new_axes(2) if axes is None else axes
    for ax, measure in ((left, "coverage"), (right, "size")):
        error_bars(ax, runs, "n", measure, list(dict.fromkeys(run["method"] for run in runs)))
        ax.set_xlabel("calibration rows")
    left.axhline(1 - miscoverage(alpha), color="0.3", linestyle=":")
    right.legend(fontsize="small")
    return left, right
