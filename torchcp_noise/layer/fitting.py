"""From outputs, a stream or a loader's batches to a calibration."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..calibration.core import EMPTY, solve
from ..devices import distributed
from ..devices.backend import lasting_tensors
from ..inputs import samplers
from ..inputs.batches import Batch
from ..methods.method import Problem
from . import ranks
from .fitted import Fitted
from .identity import scoring_text
from .settings import Settings
from .streams import Stream, Window


@lasting_tensors()
def from_stream(settings: Settings, stream: Stream, shared: bool) -> tuple[Fitted, Any]:
    """Calibrate on a stream's rows or, if ``shared``, on every rank's. Returns the evidence too."""
    generator = settings.generator
    with distributed.failing_together(shared):
        if (gathered := stream.gather(generator, shared)) is None:
            raise ValueError(EMPTY)
        data, basis, naming, agreement = gathered
        asked = settings.alpha, settings.confidence, generator
        problem = Problem(data, basis.noise, *asked, tabulate=True, classes=naming.columns)
        result, table = solve(settings.rule(), problem, agreement)
    learnt = getattr(data, "learnt", None)
    result = replace(result, scoring=scoring_text(settings.score, learnt is not None))
    fitted = Fitted(settings.changed(generator=None), result, table, naming, learnt)
    return (ranks.from_first_rank(fitted) if shared else fitted).to(basis.device), data


@lasting_tensors()
def from_outputs(settings: Settings, outputs: Any, labels: Any, groups: Any) -> Fitted:
    """Calibrate on one batch, in this process alone."""
    stream = Stream(settings, lasting=False)
    stream.add(outputs, labels, groups, settings.generator)
    return from_stream(settings, stream, shared=False)[0]


def check_loader(settings: Settings, loader: Any) -> None:
    """Refuse or warn of a loader whose sampling would spoil the threshold."""
    if settings.audited and samplers.shuffles(loader):
        raise ValueError(
            "The loader shuffles its rows, but an audit needs them in the order that it was "
            "planned in. Pass shuffle=False, to a DistributedSampler too."
        )
    samplers.check_sampling(loader)


def from_batches(
    settings: Settings, batches: Iterable[Batch], loader: Any, shared: bool
) -> tuple[Fitted, Any]:
    """Calibrate on a model's outputs on the loader's batches, less a sampler's padding."""
    stream, seen, end = Stream(settings), 0, samplers.unpadded_size(loader)
    with distributed.failing_together(shared):
        check_loader(settings, loader)
        for batch in batches:
            window = None if end is None else Window(seen, batch.size, end)
            try:
                with lasting_tensors():
                    stream.add(
                        batch.outputs, batch.labels, batch.groups, settings.generator, window
                    )
            except ValueError as error:
                raise ValueError(f"In the batch from example {seen}: {error}") from None
            seen += batch.size
    return from_stream(settings, stream, shared)
