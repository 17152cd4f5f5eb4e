"""Non-conformity scores: model outputs in, ``[n, K]`` scores out. Lower is more plausible.

Classes of equal probability always get equal scores, so no result depends on how the classes are
numbered. ``Defer`` alone, which must name one top class, takes the first.
"""

# The compiler of torch 2.4 cannot evaluate `Tensor | None` on a nested function.
from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .devices import backend, sorting, workers
from .devices.places import Place, Single, Sorted, mass_above, running_sums
from .inputs.arguments import choice, flag, integer, number, random_source
from .inputs.arrays import as_tensor, working_dtype
from .inputs.frames import Columns
from .inputs.outputs import INPUTS, check_not_nan, check_outputs, read_outputs, unwrap
from .inputs.pickling import Versioned, exported
from .inputs.types import ArrayLike, Inputs, Outputs
from .probabilities import as_probabilities, mass_of_others

__all__ = ["APS", "LAC", "RAPS", "SAPS", "Defer", "Margin"]

# The top class has log-odds of at least −log K.
_BELOW_ANY_LOG_ODDS = -32.0


def _describe(function: Any) -> dict[str, Any]:
    """A callable's name and plain settings. Its code cannot be compared."""
    if isinstance(function, functools.partial):
        name = _describe(function.func)["name"]
        settings = {**{str(i): value for i, value in enumerate(function.args)}, **function.keywords}
    else:
        name = getattr(function, "__name__", type(function).__name__)
        settings = getattr(function, "__dict__", {})
    plain = {
        key: value
        for key, value in settings.items()
        if isinstance(value, bool | int | float | str) and key != "training"
    }
    return {"name": name, "settings": plain}


@dataclass(frozen=True, kw_only=True)
class Score(Versioned):
    """A score that is a function of one row's probabilities and one uniform draw."""

    def __call__(
        self,
        outputs: Outputs,
        *,
        inputs: Inputs = "logits",
        generator: torch.Generator | None = None,
        uniform: ArrayLike | None = None,
    ) -> Tensor:
        """Score every class of every row.

        Args:
            outputs: ``[n, K]`` model outputs.
            inputs: ``"logits"`` or ``"probabilities"``.
            generator: the source of a randomized score's draws.
            uniform: ``[n]`` draws from [0, 1] to use in place of fresh ones.
        """
        if isinstance(outputs := unwrap(outputs), Columns):
            raise ValueError(
                "A pipeline's result has no order of columns. Pass it to a layer with `classes=`."
            )
        rows = read_outputs(outputs, None, 1, choice(inputs, "inputs", INPUTS))
        values = rows.values
        if backend.numpy_safe(values):
            check_outputs(values, inputs)
        if uniform is None:
            draws = self.draws(values, random_source(generator))
        else:
            draws = as_tensor(uniform, "uniform").flatten().to(working_dtype(values))
            if len(draws) != len(values) or not ((draws >= 0) & (draws <= 1)).all():
                raise ValueError(f"`uniform` must hold {len(values)} numbers in [0, 1], one a row.")
            draws = draws.to(values.device)[:, None]
        return rows.restore(self.apply(values, inputs, working_dtype(values), draws))

    def settings(self) -> dict[str, Any]:
        """The score's name and options as JSON values, by which a saved layer knows it again."""
        return _describe(self)

    def description(self, corrected: bool = False) -> str | None:
        """What ``Calibration.scoring`` holds."""
        return (
            json.dumps(self.settings(), sort_keys=True) + " after a learnt correction" * corrected
        )

    def for_calibration(
        self, values: Tensor, inputs: str, dtype: torch.dtype, generator: torch.Generator | None
    ) -> Tensor:
        """``[n, K]`` scores of checked outputs, with fresh draws."""
        return self.apply(values, inputs, dtype, self.draws(values, generator))

    def draws(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        """``[n, 1]`` draws, in float32 for any input so that both precisions see the same."""
        return values.new_zeros((values.shape[0], 1), dtype=torch.float32)

    def apply(
        self,
        values: Tensor,
        inputs: str,
        dtype: torch.dtype,
        draws: Tensor,
        threshold: Tensor | None = None,
    ) -> Tensor:
        """``[n, K]`` scores or, given a threshold, sets. A 2-dim one has a row for each."""

        def run(values: Tensor, draws: Tensor, threshold: Tensor | None) -> Tensor:
            prepared = self.prepare(values.to(dtype).contiguous(), inputs)
            if threshold is None:
                return self._scores(prepared, draws.to(dtype))
            return self._sets(prepared, draws.to(dtype), threshold)

        if backend.is_traced():
            return run(values, draws, threshold)
        result = backend.empty(values, dtype if threshold is None else torch.bool)

        def work(part: slice) -> None:
            own = threshold[part] if threshold is not None and threshold.ndim == 2 else threshold
            result[part] = run(values[part], draws[part], own)

        self._fill(work, values)
        return result

    def _fill(self, work: Callable[[slice], None], values: Tensor) -> None:
        workers.fill(work, workers.chunks_of(values), values)

    def at(self, prepared: Tensor, classes: Tensor, draws: Tensor) -> Tensor:
        """``[n, 1]`` scores of one class in each row, never below those of ``apply``."""
        return self._scores(prepared, draws).gather(1, classes)

    def block(
        self, prepared: Tensor, labels: Tensor, draws: Tensor, any_order: bool
    ) -> tuple[Tensor, Tensor]:
        """``[n, K]`` scores, and the ``[n]`` columns of the labels.

        With ``any_order``, a row's scores may be rearranged, and ``prepared`` overwritten.
        """
        return self._scores(prepared, draws), labels

    def prepare(self, values: Tensor, inputs: str) -> Tensor:
        """What the score is a function of: probabilities, or a callable's logits."""
        return as_probabilities(values, inputs)

    def _scores(self, probabilities: Tensor, draws: Tensor) -> Tensor:
        """``[n, K]`` scores of ``[n, K]`` probabilities. This is all that a new score must give.

        A row's scores may depend on that row alone, and on its entry in the ``[n, 1]`` draws. The
        function must neither change its arguments nor read a value back from the device.
        """
        raise NotImplementedError

    def _sets(self, probabilities: Tensor, draws: Tensor, threshold: Tensor) -> Tensor:
        return self._scores(probabilities, draws) <= threshold


@exported
@dataclass(frozen=True, kw_only=True)
class LAC(Score):
    """One minus the class's probability (Sadinle, Lei and Wasserman, 2019).

    It gives the smallest sets on average. Like every score, it can be called on ``[n, K]`` outputs.

    Examples:
        >>> tn.LAC()(torch.tensor([[0.5, 0.3, 0.2]]).log())
        tensor([[0.5000, 0.7000, 0.8000]])
    """

    def _scores(self, probabilities: Tensor, draws: Tensor) -> Tensor:
        # 1 - p cancels to zero on confident rows. The sum of the other classes does not.
        top, index = probabilities.max(1, keepdim=True)
        others = mass_of_others(probabilities, index)
        return (1 - probabilities).scatter_(1, index, torch.where(top > 0.999, others, 1 - top))

    def _sets(self, probabilities: Tensor, draws: Tensor, threshold: Tensor) -> Tensor:
        # Either form of a confident class's score is far below such a threshold.
        if backend.numpy_safe(threshold) and threshold.min() > 0.1:
            return 1 - probabilities <= threshold
        return super()._sets(probabilities, draws, threshold)


@exported
@dataclass(frozen=True, kw_only=True)
class Margin(Score):
    """The largest probability among the other classes, minus the class's own.

    Examples:
        >>> tn.Margin()(torch.tensor([[0.5, 0.3, 0.2]]).log())
        tensor([[-0.2000,  0.2000,  0.3000]])
    """

    def _scores(self, probabilities: Tensor, draws: Tensor) -> Tensor:
        top, index = probabilities.max(1, keepdim=True)
        second = probabilities.scatter(1, index, 0).amax(1, keepdim=True)
        return (top - probabilities).scatter_(1, index, second - top)


@exported
@dataclass(frozen=True, kw_only=True)
class Defer(Score):
    """A set is the top class alone, to accept, or every class, to send to a person.

    Every other class scores the log-odds of the top one, and that scores less than any log-odds.

    Examples:
        >>> tn.Defer()(torch.tensor([[0.5, 0.3, 0.2]]).log())
        tensor([[-32.,   0.,   0.]])
    """

    def _scores(self, probabilities: Tensor, draws: Tensor) -> Tensor:
        top, index = probabilities.max(1, keepdim=True)
        others = mass_of_others(probabilities, index).clamp(min=torch.finfo(top.dtype).tiny)
        odds = (top.log() - others.log()).expand_as(probabilities)
        return odds.scatter(1, index, _BELOW_ANY_LOG_ODDS)


@dataclass(frozen=True, kw_only=True)
class Ranked(Score):
    """A score that depends on the order of a row's probabilities."""

    randomized: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "randomized", flag(self.randomized, "randomized"))

    def draws(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        if not self.randomized:
            return super().draws(values, generator)
        return backend.uniform(values.shape[0], generator, values.device)[:, None]

    def _scores(self, probabilities: Tensor, draws: Tensor) -> Tensor:
        ascending, order = sorting.sort_with_order(probabilities)
        scores = self._sorted_scores(ascending, draws)
        return torch.empty_like(scores).scatter_(1, order, scores)

    def block(
        self, prepared: Tensor, labels: Tensor, draws: Tensor, any_order: bool
    ) -> tuple[Tensor, Tensor]:
        if not any_order:
            return self._scores(prepared, draws), labels
        # Sorting without indices is several times faster.
        own = prepared.gather(1, labels[:, None])
        ascending = sorting.sort_probabilities(prepared, overwrite=True)
        return self._sorted_scores(ascending, draws), sorting.count_in_rows(ascending, own)[:, 0]

    def _sorted_scores(self, ascending: Tensor, draws: Tensor) -> Tensor:
        return self._from_place(Sorted(ascending), draws)

    def at(self, prepared: Tensor, classes: Tensor, draws: Tensor) -> Tensor:
        return self._from_place(Single(prepared, classes), draws)

    def _from_place(self, place: Place, draws: Tensor) -> Tensor:
        return place.mass_above(draws)


@exported
@dataclass(frozen=True, kw_only=True)
class APS(Ranked):
    """Adaptive prediction sets (Romano, Sesia and Candès, 2020).

    The score is the mass of all classes at least as probable, minus ``u`` times the class's own
    mass. Tied classes count as one class. ``u`` is uniform, or zero if not ``randomized``.

    Args:
        randomized: draw ``u`` for each row. Without it, a row always gets the same, larger set.

    Examples:
        >>> tn.APS(randomized=False)(torch.tensor([[0.5, 0.3, 0.2]]).log())
        tensor([[0.5000, 0.8000, 1.0000]])
    """

    def _sets(self, probabilities: Tensor, draws: Tensor, threshold: Tensor) -> Tensor:
        if threshold.ndim and threshold.shape[-1] != 1:
            return super()._sets(probabilities, draws, threshold)
        # The score falls as p rises, so only the one run of equal values that straddles the
        # threshold needs its score, and the sort needs no indices.
        ascending = sorting.sort_probabilities(probabilities)
        running = running_sums(ascending)
        last = ascending.shape[1] - 1
        straddling = sorting.count_in_rows(running - 1, (-threshold).expand_as(draws))
        value = ascending.gather(1, straddling.clamp(max=last))
        start = sorting.count_in_rows(ascending, value)
        stop = sorting.count_in_rows(ascending, value, inclusive=True)
        below = running.gather(1, (start - 1).clamp(min=0)).masked_fill(start == 0, 0)
        through = running.gather(1, (stop - 1).clamp(min=0))
        following = ascending.gather(1, stop.clamp(max=last)).masked_fill(stop > last, math.inf)
        inside = mass_above(below, through, draws) <= threshold
        return sorting.at_least(probabilities, torch.where(inside, value, following))


@exported
@dataclass(frozen=True, kw_only=True)
class RAPS(Ranked):
    """Regularized APS (Angelopoulos et al., 2021): ``penalty`` per rank past ``free_ranks``.

    Args:
        randomized: as for ``APS``.
        penalty: what each further rank adds to the score.
        free_ranks: how many top classes pay no penalty.

    Examples:
        >>> tn.RAPS(randomized=False, penalty=0.1)(torch.tensor([[0.5, 0.3, 0.2]]).log())
        tensor([[0.5000, 0.9000, 1.2000]])
    """

    penalty: float = 0.01
    free_ranks: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "penalty", number(self.penalty, "penalty", 0, math.inf, "[)"))
        object.__setattr__(self, "free_ranks", integer(self.free_ranks, "free_ranks", 0))

    def _from_place(self, place: Place, draws: Tensor) -> Tensor:
        excess = (place.ranks()[1] - self.free_ranks).clamp(min=0)
        return super()._from_place(place, draws) + self.penalty * excess


@exported
@dataclass(frozen=True, kw_only=True)
class SAPS(Ranked):
    """Sorted APS (Huang et al., 2024): APS with every mass but the top one set to ``weight``.

    Args:
        randomized: as for ``APS``.
        weight: the mass that each class but the top one is taken to have.

    Examples:
        >>> tn.SAPS(randomized=False)(torch.tensor([[0.5, 0.3, 0.2]]).log())
        tensor([[0.5000, 0.7000, 0.9000]])
    """

    weight: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weight", number(self.weight, "weight", 0, math.inf, "()"))

    def _from_place(self, place: Place, draws: Tensor) -> Tensor:
        before, through = (
            (place.top() + (rank - 1) * self.weight).masked_fill(rank == 0, 0)
            for rank in place.ranks()
        )
        return through - draws * (through - before)


@dataclass(frozen=True, kw_only=True)
class Custom(Score, pickled_as="callable"):
    """A user's function from ``[n, K]`` logits to ``[n, K]`` scores."""

    function: Callable[[Tensor], Any]

    def settings(self) -> dict[str, Any]:
        return {"callable": _describe(self.function)}

    def for_calibration(
        self, values: Tensor, inputs: str, dtype: torch.dtype, generator: torch.Generator | None
    ) -> Tensor:
        scores = super().for_calibration(values, inputs, dtype, generator)
        check_not_nan(scores, "score(logits)")
        return scores

    def _fill(self, work: Callable[[slice], None], values: Tensor) -> None:
        # In order and on this thread, since the function may draw numbers or keep state.
        for part in backend.chunks(values.shape[0], values.shape[1], values.device):
            work(part)

    def prepare(self, values: Tensor, inputs: str) -> Tensor:
        # A copy, since the function may work in place.
        return values.clone() if inputs == "logits" else values.log()

    def _scores(self, logits: Tensor, draws: Tensor) -> Tensor:
        with backend.without_autocast(logits.device):
            scores = as_tensor(self.function(logits), "score")
        if scores.shape != logits.shape:
            raise ValueError(
                f"`score` returned shape {list(scores.shape)} for logits of shape "
                f"{list(logits.shape)}. It must score every class of every row."
            )
        return scores.to(logits.device, logits.dtype)

    def _sets(self, logits: Tensor, draws: Tensor, threshold: Tensor) -> Tensor:
        # A NaN score is no evidence against a label.
        return ~(self._scores(logits, draws) > threshold)


@dataclass(frozen=True, kw_only=True)
class Given(Score):
    """Stands for the score where the user passes scores in place of outputs."""

    def description(self, corrected: bool = False) -> None:
        return None

    def apply(self, values: Tensor, *arguments: Any, **options: Any) -> Tensor:
        return values


ScoreName = Literal["aps", "lac", "raps", "saps", "margin", "defer"]
SCORES: dict[str, Score] = {
    "aps": APS(),
    "lac": LAC(),
    "raps": RAPS(),
    "saps": SAPS(),
    "margin": Margin(),
    "defer": Defer(),
}


def resolve_score(score: Any) -> Score:
    """The score for a name, a score object or a callable."""
    if isinstance(score, Score):
        return score
    if isinstance(score, type):
        raise ValueError(f"`score` is a class. Pass an instance, such as {score.__name__}().")
    return Custom(function=score) if callable(score) else SCORES[choice(score, "score", SCORES)]


def rebuild_score(settings: dict[str, Any]) -> Score:
    """The built-in score that has these ``settings``."""
    for score in SCORES.values():
        if type(score).__name__ == settings.get("name"):
            return type(score)(**settings["settings"])
    name = settings.get("callable", settings)["name"]
    raise ValueError(
        f"The state's score is the callable {name!r}, which cannot be saved. Pass it as `score=`."
    )
