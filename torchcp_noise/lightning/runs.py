"""What the callback must know of a run: its strategy, its weight swaps, and when not to act."""

import inspect
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import RunningStage
from torch import Tensor

from ..devices import distributed
from ..devices.backend import rounded_up_to_float32
from ..inputs.loaders import batches
from ..layer import ConformalLayer
from .lightning_private import before_transfer
from .loaders import loader_index

_SAMPLED_WEIGHTS = 32


def _is_a(value: object, *names: str) -> bool:
    # By name, since older releases of Lightning lack some of these classes.
    return any(base.__name__ in names for base in type(value).__mro__)


def callbacks(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined,no-any-return]


def averages_weights(callback: Callback) -> bool:
    """Whether it keeps other weights for validation and checkpoints than the module's."""
    return _is_a(callback, "WeightAveraging")


def has_averaging(trainer: Trainer) -> bool:
    """Whether a callback of the run ``averages_weights``."""
    return any(map(averages_weights, callbacks(trainer)))


def check_run(trainer: Trainer, own: Callback) -> None:
    """Refuse a run in which the threshold would not be that of the model."""
    if _is_a(trainer.strategy, "FSDPStrategy", "XLAFSDPStrategy") or (
        trainer.world_size > 1 and not distributed.active()
    ):
        raise ValueError(
            f"ConformalCallback does not support {type(trainer.strategy).__name__}. After "
            "training, load the weights in one process and call `layer.fit(model, loader)`."
        )
    if any(map(averages_weights, callbacks(trainer)[callbacks(trainer).index(own) :])):
        raise ValueError(
            "Weight averaging would swap the weights after they were calibrated. List its "
            "callback before ConformalCallback."
        )


def let_swaps_go_first(trainer: Trainer, own: Callback) -> None:
    """Move the callbacks that swap the weights ahead of this one, so that it sees their work."""
    place = callbacks(trainer).index(own)
    before, after = callbacks(trainer)[:place], callbacks(trainer)[place:]
    after.sort(
        key=lambda callback: not _is_a(callback, "StochasticWeightAveraging", "WeightAveraging")
    )
    # A new list, since Lightning is running through the old one.
    trainer.callbacks = before + after  # type: ignore[attr-defined]


def _sample_weights(module: LightningModule) -> dict[str, list[float]]:
    """A few entries from all over each parameter, which show a swap of the weights."""
    dense = {
        name: x.data.flatten() for name, x in module.named_parameters() if type(x.data) is Tensor
    }
    return {
        # A parameter on the meta device has no values until `configure_model` makes it real.
        name: [] if x.is_meta else x[:: max(1, len(x) // _SAMPLED_WEIGHTS)].nan_to_num().tolist()
        for name, x in dense.items()
    }


def _threshold(layer: ConformalLayer) -> list[float] | None:
    # A move to a device without float64 rounds it, which must not count as another calibration.
    found = layer.calibration
    return None if found is None else rounded_up_to_float32(found.threshold).flatten().tolist()


class Pairing(NamedTuple):
    """A threshold, a sample of the weights that it goes with, and whether that is ``sure``."""

    threshold: list[float] | None
    weights: dict[str, list[float]]
    sure: bool

    @classmethod
    def of(cls, layer: ConformalLayer, module: LightningModule, sure: bool = True) -> "Pairing":
        return cls(_threshold(layer), _sample_weights(module), sure)

    def has(self, layer: ConformalLayer) -> bool:
        """Whether the layer still has this threshold."""
        return self.threshold is not None and self.threshold == _threshold(layer)

    def fits(self, module: LightningModule) -> bool:
        """Whether the module still has these weights."""
        now = _sample_weights(module)
        return all(now.get(name, values) == values for name, values in self.weights.items())


def in_signal_handler() -> bool:
    """Whether a signal such as SLURM's requeue broke in, at another point on each rank."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    calls = [h if inspect.isroutine(h) else type(h).__call__ for h in handlers if callable(h)]
    codes, frame = {getattr(call, "__code__", None) for call in calls}, inspect.currentframe()
    while frame is not None and frame.f_code not in codes:
        frame = frame.f_back
    return frame is not None


@contextmanager
def validating(trainer: Trainer) -> Iterator[None]:
    """Hooks that augment only while ``trainer.training`` must not augment these rows."""
    stage, trainer.state.stage = trainer.state.stage, RunningStage.VALIDATING
    try:
        yield
    finally:
        trainer.state.stage = stage


def _cast(trainer: Trainer, batch: Any, groups: batches.GroupPlace) -> Any:
    """The batch in the run's precision, but for labels and groups, which a cast could corrupt."""
    cast = trainer.precision_plugin.convert_input(batch)
    for place in (batches.label_place(batch), None if callable(groups) else groups):
        if place is None or cast is batch:
            continue
        if isinstance(cast, tuple):
            items = [batch[i] if i == int(place) % len(cast) else x for i, x in enumerate(cast)]
            cast = getattr(type(cast), "_make", tuple)(items)
        elif not hasattr(cast, "keys") or place in cast:
            cast[place] = batch[place]
    return cast


def outputs(
    trainer: Trainer,
    module: LightningModule,
    source: Any,
    loader: Any,
    groups: batches.GroupPlace,
    labelled: bool,
) -> Iterator[batches.Batch]:
    """The module's outputs, with the precision and transfer hooks of a validation pass."""
    index = loader_index(source, trainer)
    for batch in loader:
        batch = before_transfer(module, _cast(trainer, batch, groups), index)
        # Cast again, for inputs that a hook has only now made into floats.
        batch = _cast(
            trainer, trainer.strategy.batch_to_device(batch, dataloader_idx=index), groups
        )
        with trainer.precision_plugin.val_step_context():
            (output,) = batches.run_model(module, [batch], groups, labelled)
        # Tensor parallelism may leave each rank a slice of the logits.
        gather = getattr(output.outputs, "full_tensor", None)
        yield output if gather is None else output._replace(outputs=gather())
