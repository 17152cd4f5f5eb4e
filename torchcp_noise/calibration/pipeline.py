"""The one way to calibrate. ``tn.calibrate``, the layer, ``fit`` and the callback call ``run``."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch

from ..audit.workflow import Audit
from ..correction.built_in import Learnt
from ..devices import distributed
from ..devices.backend import CPU, lasting_tensors
from ..evidence.protocol import Data
from ..inputs.loaders import samplers
from ..inputs.loaders.batches import Batch, Window
from ..inputs.names import Naming, listed
from ..inputs.types import Alpha, ArrayLike, Classes, Labels
from ..inputs.warnings import SmallSampleWarning, warn
from ..methods.diagnostics import check_data
from ..methods.method import IgnoresNoise, Method, Problem, PValues, Solution
from ..methods.table import MethodName
from ..noise.model import NoiseModel
from .result import Calibration
from .settings import Settings
from .streams import Stream


class Outcome(NamedTuple):
    """All that a calibration finds.

    Attributes:
        p_values: the table behind ``layer.p_values``, if the method has one.
        naming: the names that the outputs' columns had.
        learnt: the correction that the scores were taken after, if there is one.
    """

    calibration: Calibration
    p_values: PValues | None
    naming: Naming
    learnt: Learnt | None

    def to(self, device: torch.device) -> "Outcome":
        table = self.p_values and self.p_values.to(device)
        learnt = self.learnt and self.learnt.to(device)
        return Outcome(self.calibration.to(device), table, self.naming, learnt)


def run(
    stream: Stream,
    batches: Iterable[Batch],
    generator: torch.Generator | None,
    shared: bool = False,
    gradients: bool = False,
) -> tuple[Outcome, Data]:
    """Calibrate on the rows that the stream holds, and on these batches.

    Args:
        stream: holds the settings, and any earlier batches.
        batches: outputs with their labels and groups, as the user gave them.
        generator: the source of all random draws.
        shared: pool the rows of all ``torch.distributed`` ranks, each of which must call.
        gradients: keep the graph from T to the correction.

    Returns:
        The outcome, and the evidence that it was found on.
    """
    settings, method = stream.settings, stream.settings.checked_method
    # 1. Check each batch, line it up by its names, and keep the rows that count.
    with distributed.failing_together(shared):
        for batch in batches:
            with lasting_tensors():
                stream.add(batch, generator)
    with distributed.failing_together(shared), lasting_tensors(gradients):
        # 2. Score the rows, and weigh the scores by T or by the audit's checks.
        found = stream.evidence(generator, shared)
        # 3. Let the method find the threshold.
        data, classes = found.data, stream.naming.columns
        problem: Problem[Any] = Problem.of(
            data, found.noise, settings.alpha, settings.confidence, generator
        )
        problem = problem._replace(tabulate=settings.inputs != "scores", classes=classes)
        solution = method.solve(problem) if data.groups is None else method.solve_groups(problem)
        # 4. Warn if the labels contradict the rows or T, or if the rows were too few.
        if found.pooled is not None:
            uses_noise = not isinstance(method, IgnoresNoise)
            check_data(found.pooled, found.left_out, found.noise, uses_noise, classes)
        _warn_if_unbounded(solution, data)
        result = Calibration(
            solution.threshold, solution.correction, settings.alpha, method.name, sum(data.sizes),
            settings.confidence, data.groups, settings.score.description(found.learnt is not None),
        )  # fmt: skip
        outcome = Outcome(result, solution.p_values, stream.naming, found.learnt)
    with lasting_tensors(gradients):
        if shared:  # Each rank has its own generator, so nothing else makes them agree.
            outcome = distributed.object_from_first_rank(outcome.to(CPU))
        return outcome.to(stream.device), data


def _warn_if_unbounded(solution: Solution, data: Data) -> None:
    if solution.shortfall is None:
        return
    unbounded = solution.threshold.isposinf().reshape(len(data.sizes), -1).any(1).tolist()
    short = [name for name, full in zip(data.groups or (), unbounded, strict=False) if full]
    lead = f"{len(short)} of {len(unbounded)} groups are too small ({listed(short)}). "
    if any(unbounded):
        warn(lead * bool(short) + solution.shortfall, SmallSampleWarning)


def placed(batches: Iterable[Batch], loader: Any, settings: Settings) -> Iterator[Batch]:
    """A model's outputs on a loader's batches, each with its place among the loader's examples."""
    settings.source.check_loader(loader)
    seen, end = 0, samplers.unpadded_size(loader)
    for batch in batches:
        yield batch._replace(window=Window(seen, end))
        seen += batch.size


def calibrate(
    scores: ArrayLike,
    labels: Labels | None,
    noise: NoiseModel | Audit,
    *,
    alpha: Alpha = 0.1,
    method: MethodName | Method[Any] | None = None,
    confidence: float | None = None,
    generator: torch.Generator | None = None,
    classes: Classes | None = None,
    groups: ArrayLike | None = None,
) -> Calibration:
    """Find the threshold at which ``scores <= threshold`` covers the true label.

    This is ``ConformalLayer.calibrate`` for scores that you have made yourself, and its options
    mean the same. An audit's ``learn`` checks go unused, since a correction needs the outputs.

    Args:
        scores: ``[n, K]`` real numbers, where lower is more plausible.
        labels: ``[n]`` noisy labels, or ``Votes``. Rows labelled −100 are left out. With an audit,
            pass None.
        noise: how the labels were corrupted, or an audit of these rows.
        alpha, method, confidence, generator, classes: as on ``ConformalLayer``.
        groups: ``[n]`` integers or strings. Each group gets its own threshold.

    Examples:
        >>> scores = tn.LAC()(logits)
        >>> calibration = tn.calibrate(scores, noisy_labels, noise, method="descent")
        >>> (scores <= calibration.threshold).shape
        torch.Size([3000, 4])
    """
    options = {"alpha": alpha, "method": method, "confidence": confidence, "classes": classes}
    settings = Settings.checked(noise, generator=generator, **options)
    stream, batch = Stream(settings, lasting=False), Batch(scores, labels, groups)
    return run(stream, [batch], generator, gradients=torch.is_grad_enabled())[0].calibration
