"""Finding the calibration loader in a Lightning run, and what else its data is used for."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary, ref

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler, SequentialSampler

from .lightning_private import pending_validation_loaders

# The loader that each callback found while fitting, with its trainer. It is kept out here, so that
# the callback can still be pickled.
_FOUND_IN_FIT: WeakKeyDictionary[Callback, tuple[ref[Trainer], Any]] = WeakKeyDictionary()


class MissingLoaderError(ValueError):
    """A name leads to no calibration loader in this run."""


def find_loader(loader: Any, callback: Callback, trainer: Trainer, module: LightningModule) -> Any:
    """The loader itself, or the one with this name."""
    if not isinstance(loader, str):
        return loader
    if trainer.state.fn == "fit":
        found = _named(loader, trainer, module)
        _FOUND_IN_FIT[callback] = ref(trainer), found
        return found
    # `validate` replaces the validation loaders with the data that it evaluates, and a data module
    # may build its loaders for `fit` alone.
    owner, earlier = _FOUND_IN_FIT.get(callback, (lambda: None, None))
    if loader == "val" and owner() is trainer:
        return earlier
    try:
        return _named(loader, trainer, module)
    except MissingLoaderError as error:
        if owner() is trainer or (earlier is not None and error.__cause__):
            return earlier
        raise


def _named(name: str, trainer: Trainer, module: LightningModule) -> Any:
    own_hook = name != "val" or trainer.state.fn != "fit"
    for owner in (trainer.datamodule, module) if own_hook else ():  # type: ignore[attr-defined]
        if hook := getattr(owner, f"{name}_dataloader", None):
            if name != "val":
                return _call_hook(hook, trainer)
            if is_overridden("val_dataloader", owner):
                return _only(_call_hook(hook, trainer), name)
    # Outside `fit`, the one loader at hand is the data to evaluate. A key is the user's own choice.
    validation = _validation(trainer)
    return _only(
        validation if trainer.state.fn == "fit" or isinstance(validation, Mapping) else None, name
    )


def _only(validation: Any, name: str) -> Any:
    """The validation loader with this key, or for "val" the only one."""
    if isinstance(validation, Mapping) and name in validation:
        return validation[name]
    if name == "val" and len(_each(validation)) == 1:
        return _each(validation)[0]
    raise MissingLoaderError(
        f"There is no loader named {name!r}. Define `{name}_dataloader()` on the module or "
        "data module, use the name as a key in a dict of validation loaders, or pass the loader "
        "itself to ConformalCallback."
    )


def _call_hook(hook: Any, trainer: Trainer) -> Any:
    """Outside ``fit``, a hook may fail on data that ``setup`` builds for that stage alone."""
    if trainer.state.fn == "fit":
        return hook()
    try:
        if _dataset(found := hook()) is None:
            raise ValueError("it has no data")
    except Exception as error:
        raise MissingLoaderError(
            f"The calibration loader cannot be built outside `fit` ({error!r}). Build its data in "
            "`setup` for every stage, or pass the loader itself to ConformalCallback."
        ) from error
    return found


def loader_index(loader: Any, trainer: Trainer) -> int:
    """The ``dataloader_idx`` that validation would give this loader's batches, or else 0."""
    datasets = [_dataset(other) for other in _each(_validation(trainer))]
    return next((i for i, dataset in enumerate(datasets) if dataset is _dataset(loader)), 0)


def is_among(loader: Any, loaders: Any) -> bool:
    """Whether one of these loaders reads the same data set."""
    return any(_dataset(loader) is _dataset(other) for other in _each(loaders))


def other_use(loader: Any, prefix: str, trainer: Trainer) -> str | None:
    """How the run uses the loader's data besides calibrating on it, as far as can be seen."""

    watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
    monitored = [name for watcher in watchers if (name := getattr(watcher, "monitor", None))]
    if is_among(loader, trainer.train_dataloader):
        return "is also the training data"
    if any(str(name).startswith(f"{prefix}/") for name in monitored):
        return "steers the run through a monitored value"
    if is_among(loader, _validation(trainer)):
        return "is also validation data"
    return None


def _validation(trainer: Trainer) -> Any:
    """The trainer's validation loaders, which it may not have set up yet."""
    loaders = trainer.val_dataloaders
    return pending_validation_loaders(trainer) if loaders is None else loaders


def _each(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    if isinstance(loaders, list | tuple) and all(isinstance(x, DataLoader) for x in loaders):
        return list(loaders)
    return [] if loaders is None else [loaders]


def _dataset(loader: Any) -> Any:
    return getattr(loader, "dataset", loader)


def sharded(loader: Any, split: Mapping[str, Any] | None) -> Any:
    """A plain loader in a fixed order, and with a sampler's ``split``. Any other stays as it is."""
    plain = type(loader) is DataLoader and loader.batch_size is not None
    if not plain or type(loader.sampler) not in (SequentialSampler, RandomSampler):
        return loader
    sampler: Any = DistributedSampler(loader.dataset, shuffle=False, **split) if split else None
    return DataLoader(
        loader.dataset,
        loader.batch_size,
        sampler=sampler,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )
