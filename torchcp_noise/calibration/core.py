"""The scores-only core."""

from typing import Any

import torch
from torch import Tensor

from ..audit.record import Record
from ..devices.backend import has_float64
from ..evidence.grouped import exact_evidence
from ..evidence.matrix import ScoreMatrix
from ..evidence.protocol import Data, Evidence
from ..inputs.arguments import miscoverage, random_source
from ..inputs.arrays import as_tensor, working_dtype
from ..inputs.labels import LabelReader, read_labels
from ..inputs.names import Naming, listed, read_classes
from ..inputs.outputs import check_not_nan, kept_rows, to_rows
from ..inputs.votes import VoteDraws
from ..inputs.warnings import SmallSampleWarning, warn
from ..methods.diagnostics import check_data
from ..methods.method import Method, Problem, PValues
from ..methods.table import NOISE_METHODS
from ..noise import cap
from ..noise.model import NoiseModel, check_noise
from .examples import Examples
from .result import Calibration

__all__ = ["Calibration", "calibrate"]

EMPTY = (
    "The calibration set is empty, or every label in it is marked as ignored. Pass labelled rows: "
    "to `calibrate`, to `fit`, or to `update` before `compute`."
)


def solve(
    method: Method[Any],
    problem: Problem[Any],
    pooled: Evidence | None,
    left_out: Tensor | None = None,
) -> tuple[Calibration, PValues | None]:
    """Run a method on checked evidence, with the warnings that every entry point owes.

    ``pooled`` is the evidence of all the noisy labels, if there are any to check.
    """
    data: Data = problem.data
    groups = data.groups
    found = method.solve(problem) if groups is None else method.solve_groups(problem)
    if pooled is not None:
        check_data(pooled, left_out, problem.noise, method.noise_aware, problem.classes)
    if found.shortfall is not None:
        unbounded = found.threshold.isposinf().reshape(len(data.sizes), -1).any(1).tolist()
        short = [name for name, full in zip(groups or (), unbounded, strict=False) if full]
        lead = f"{len(short)} of {len(unbounded)} groups are too small ({listed(short)}). "
        if any(unbounded):
            warn(lead * bool(short) + found.shortfall, SmallSampleWarning)
    settings = problem.alpha, method.name, sum(data.sizes), problem.confidence, groups
    return Calibration(found.threshold, found.correction, *settings), found.p_values


def read_scores(
    scores: Any,
    labels: Any,
    noise: NoiseModel,
    classes: Any = None,
    groups: Any = None,
    generator: torch.Generator | None = None,
) -> tuple[Examples, NoiseModel, Naming]:
    """A user's labelled scores, T as it applies to them, and the columns' names."""
    if isinstance(noise, Record):
        raise ValueError("An audit needs the model's outputs. Use `ConformalLayer(audit)`.")
    size, values = check_noise(noise).num_classes, as_tensor(scores, "scores")
    if values.is_floating_point():
        values = values.to(working_dtype(values))
    else:
        values = values.double() if has_float64(values.device) else values.float()
    naming = Naming.of(read_classes(classes, size) or noise.naming.declared_classes, scores)
    rows = to_rows(values, size, 1, "scores")
    labels = read_labels(rows, scores, labels, LabelReader(size, naming), VoteDraws(generator))
    examples = Examples.of(rows, scores, naming, labels, groups, kept_rows(labels))
    check_not_nan(examples.values, "scores", examples.kept)
    examples, noise = examples.counted(), noise.aligned(naming)
    if noise.needs_cap and len(examples.labels):
        noise = noise.capped_by(cap.doubts_of_scores(examples.values), examples.labels)
    return examples, noise, naming


def calibrate(
    scores: Any,
    labels: Any,
    noise: NoiseModel,
    *,
    alpha: float = 0.1,
    method: str | Method[Any] | None = None,
    confidence: float | None = None,
    generator: torch.Generator | None = None,
    classes: Any = None,
    groups: Any = None,
) -> Calibration:
    """Find the threshold at which ``scores <= threshold`` covers the clean label.

    Args:
        scores: ``[n, K]`` real numbers, where lower is more plausible.
        labels: ``[n]`` noisy labels, or ``Votes``. Rows labelled −100 are left out.
        noise: how the labels were corrupted.
        alpha: the miscoverage rate. 0.1 asks for 90% coverage.
        method: a name, or an object that carries options, such as ``Asymptotic(order=2)``.
            None means ``"asymptotic+"``.
        confidence: make coverage hold for this calibration set with this probability, and not
            only on average. For ``"last_crossing"`` and ``"standard"``.
        generator: the source of a method's random draws.
        classes: the values that labels take, in the order of the columns.
        groups: ``[n]`` integers or strings. Each group gets its own threshold.
    """
    alpha, generator = miscoverage(alpha), random_source(generator)
    method, confidence = NOISE_METHODS.resolve(method, confidence)
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        examples, noise, naming = read_scores(scores, labels, noise, classes, groups, generator)
        if len(examples.labels) == 0:
            raise ValueError(EMPTY)
        matrix = ScoreMatrix(examples.values, examples.labels)
        data, pooled = exact_evidence(matrix, noise.channel, examples.groups, method.walks)
        problem = Problem(data, noise, alpha, confidence, generator, classes=naming.columns)
        return solve(method, problem, pooled)[0].to(examples.values.device)
