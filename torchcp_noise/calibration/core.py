"""The scores-only core."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..devices.backend import deliver, has_float64
from ..evidence.signed_cdf import SignedCDF
from ..inputs.arguments import miscoverage, random_source
from ..inputs.arrays import IGNORE_INDEX, as_tensor
from ..inputs.outputs import attach_labels, check_not_nan, to_rows, working_dtype
from ..inputs.pickling import Versioned, exported
from ..inputs.warnings import SmallSampleWarning, warn
from ..methods.diagnostics import check_noise_model
from ..methods.method import Method, Problem
from ..methods.table import resolve_method
from ..noise.model import NoiseModel, check_noise


@exported
@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Versioned):
    """The result of calibrating. The prediction set is ``scores <= threshold``.

    Attributes:
        threshold: 0-dim, or ``[K]`` for a label-conditional method. ``+inf`` admits every label.
        correction: the δ that was added to the level 1 − α, shaped like the threshold.
        alpha: the miscoverage rate asked for.
        method: the method's name.
        num_samples: the number of rows that counted.
        confidence: the chance with which coverage holds for this calibration set, if asked for.
    """

    threshold: Tensor
    correction: Tensor
    alpha: float
    method: str
    num_samples: int
    confidence: float | None = None

    def to(self, device: torch.device) -> "Calibration":
        """The same calibration, with its tensors on ``device``."""
        return dataclasses.replace(
            self,
            threshold=deliver(self.threshold, device),
            correction=deliver(self.correction, device),
        )

    def __repr__(self) -> str:
        def show(values: Tensor) -> str:
            shown = ", ".join(f"{value:.6g}" for value in values.flatten()[:6].tolist())
            return f"[{shown}{', ...' * (values.numel() > 6)}]" if values.ndim else shown

        confidence = "" if self.confidence is None else f", confidence={self.confidence:g}"
        return (
            f"Calibration(method={self.method!r}, alpha={self.alpha:g}{confidence}, "
            f"num_samples={self.num_samples}, threshold={show(self.threshold)}, "
            f"correction={show(self.correction)})"
        )


def solve(method: Method, problem: Problem) -> Calibration:
    """Run a method on checked evidence, with the warnings that every entry point owes."""
    size = problem.data.num_samples
    if size == 0:
        raise ValueError(
            "The calibration set is empty, or every label in it is marked as ignored. Pass "
            "labelled rows: to `calibrate`, to `fit`, or to `update` before `compute`."
        )
    threshold, correction, shortfall = method.solve(problem)
    if method.noise_aware:
        check_noise_model(problem.data)
    if shortfall is not None and threshold.isposinf().any():
        warn(shortfall, SmallSampleWarning)
    return Calibration(threshold, correction, problem.alpha, method.name, size, problem.confidence)


def read_scores(scores: Any, labels: Any, noise: NoiseModel) -> SignedCDF:
    """The signed CDF of a user's scores and noisy labels."""
    values = as_tensor(scores, "scores")
    if values.is_floating_point():
        values = values.to(working_dtype(values))
    else:
        values = values.double() if has_float64(values.device) else values.float()
    rows = to_rows(values, check_noise(noise).num_classes, 1, "scores")
    labels, kept = attach_labels(rows, labels, IGNORE_INDEX)
    check_not_nan(rows.values, "scores", kept)
    if kept is None:
        return SignedCDF(rows.values, labels, noise.channel)
    return SignedCDF(rows.values[kept], labels[kept], noise.channel)


def calibrate(
    scores: Any,
    labels: Any,
    noise: NoiseModel,
    *,
    alpha: float = 0.1,
    method: str | Method = "asymptotic+",
    confidence: float | None = None,
    generator: torch.Generator | None = None,
) -> Calibration:
    """Find the threshold at which ``scores <= threshold`` covers the clean label.

    Args:
        scores: ``[n, K]`` real numbers, where lower is more plausible.
        labels: ``[n]`` noisy labels. Rows labelled −100 are left out.
        noise: how the labels were corrupted.
        alpha: the miscoverage rate. 0.1 asks for 90% coverage.
        method: a name, or an object that carries options, such as ``Asymptotic(order=2)``.
        confidence: make coverage hold for this calibration set with this probability, and not
            only on average. For ``"last_crossing"`` and ``"standard"``.
        generator: the source of the asymptotic method's Monte Carlo draws.
    """
    alpha, generator = miscoverage(alpha), random_source(generator)
    method, confidence = resolve_method(method, confidence)
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        scores = as_tensor(scores, "scores")
        problem = Problem(read_scores(scores, labels, noise), noise, alpha, confidence, generator)
        return solve(method, problem).to(scores.device)
