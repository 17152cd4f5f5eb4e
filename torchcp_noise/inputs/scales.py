"""Whether outputs are on the scale that ``inputs=`` declares: logits, or probabilities."""

from torch import Tensor

from ..devices.backend import chunks
from .arrays import working_dtype

# Wide enough for bfloat16.
_SUM_TOLERANCE = 0.03
_MOST_DECIMALS = 6
# Fewer logits than this can all fall in a range by chance.
_SUSPECT_COUNT = 30
_NORMALIZE = (
    "If they do not sum to one, as with a language model's class words or a sigmoid of each logit, "
    "normalize them by dividing each row by its sum, or pass their logarithms as logits."
)
_PERCENT = "If they are scores from 0 to 100, divide them by 100, and pass inputs='probabilities'."


def row_totals(values: Tensor) -> Tensor:
    """``[n]`` sums of ``[n, K]`` values, in at least float32."""
    totals = values.new_empty(len(values), dtype=working_dtype(values))
    for part in chunks(len(values), values.shape[1], values.device):
        totals[part] = values[part].sum(1, dtype=totals.dtype)
    return totals


def not_probabilities(values: Tensor) -> Tensor:
    """The ``[n]`` mask of the rows that hold a negative entry, or do not sum to about one."""
    return (values.amin(1) < 0) | ((row_totals(values) - 1).abs() > _SUM_TOLERANCE)


def explained_by_rounding(values: Tensor) -> Tensor:
    """The ``[n]`` mask of the rows that could be probabilities, rounded to the decimals shown."""
    values = values.to(working_dtype(values))
    half_step = 0.0
    for decimals in range(_MOST_DECIMALS, 0, -1):
        if not ((values - values.round(decimals=decimals)).abs() <= 1.2e-7).all():
            break
        half_step = 0.5 * 10**-decimals
    # Any entry may have been rounded down, but one that shows zero was not rounded up.
    excess, most_up = row_totals(values) - 1, half_step * (values > 0).sum(1)
    within = (excess <= most_up + 1e-6) & (-excess <= half_step * values.shape[1] + 1e-6)
    return within & (values.amin(1) >= 0) & (values.amax(1) > 0) & (values.amax(1) <= 1)


def _one_column(values: Tensor, inputs: str) -> bool:
    """Whether these ``[n, 2]`` values could be what one column of outputs is read as."""
    if values.shape[1] != 2:
        return False
    first = 0 if inputs == "logits" else 1 - values[:, 1]
    return bool((values[:, 0] == first).all())


def is_one_probability(logits: Tensor) -> bool:
    """Whether ``[n, K]`` logits were read from one column that never leaves [0, 1]."""
    return _one_column(logits, "logits") and 0 <= float(logits.min()) < float(logits.max()) <= 1


def remedy_for(values: Tensor) -> str:
    """What to do about ``[n, K]`` values that were declared as probabilities, and are none."""
    given = values[:, 1:] if _one_column(values, "probabilities") else values
    if given.min() < 0:
        return "For logits or log-probabilities, pass inputs='logits'."
    if given.max() <= 1:
        return _NORMALIZE
    if given.shape[1] == 1:
        return "Divide scores by the top of their scale: those from 0 to 100 by 100."
    return "Divide each row by its sum, or if the rows are percentages, by 100."


def doubt_about_logits(values: Tensor) -> str | None:
    """A warning's text, if ``[n, K]`` values that were declared as logits look like none."""
    if len(values) == 0 or values.min() < 0:
        return None
    single, top = _one_column(values, "logits"), float(values.max())
    many = (len(values) if single else values.numel()) >= _SUSPECT_COUNT
    if top > 1:
        # One column of logits that are all positive, and reach 50, is no classifier's.
        percent = many and top > 50 if single else not not_probabilities(values / 100).any()
        lead = "inputs='logits', but the outputs look like percentages."
        return f"{lead} {_PERCENT}" if percent and top <= 100 else None
    summed = not not_probabilities(values).any()
    if not (summed or (many and values.min() < top)):
        return None
    return (
        "inputs='logits', but the outputs look like probabilities, and would pass through a "
        "second softmax. If they are, pass inputs='probabilities'."
        + f" {_NORMALIZE}"
        * (not summed and not single)
    )
