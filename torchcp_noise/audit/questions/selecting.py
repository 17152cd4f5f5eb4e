"""The lowest cut on a score above which few enough predictions are wrong."""

import math
from collections.abc import Sized
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from torch import Tensor

from ...devices.backend import CPU
from ...inputs.arrays import as_tensor, first_true, plain
from ...inputs.names import Naming, check_row_order, row_names
from ...inputs.pickling import Versioned
from ...inputs.warnings import SmallSampleWarning, warn
from ...sampling import cuts, figures
from ...sampling.checks import Checks, Entries
from ...sampling.sample import LEAST_CHANCE
from ..design import Design


@dataclass(frozen=True)
class Threshold(Versioned, pickled_as="threshold"):
    """Among rows with ``scores >= cut``, at most a share ``error`` of the predictions is wrong.

    Attributes:
        cut: the least score to accept, or +inf if nothing could be certified.
        share: the share of the rows in question that are accepted.
        error, confidence: what was asked for.
    """

    cut: float
    share: float
    error: float
    confidence: float


def read_predictions(design: Design, predictions: Any, name: str) -> Tensor:
    """``[N]`` class indices on the CPU, from a label for each row or one for all. A gap is −100."""
    reader, total = design.reader, design.sample.total
    single = isinstance(predictions, str) or not isinstance(predictions, Sized)
    if single := single or getattr(predictions, "ndim", None) == 0:
        predictions = [plain(predictions)]
    check_row_order(design.row_names, row_names(predictions), f"the plan's rows and `{name}`")
    if reader.naming.columns and all(isinstance(x, str) for x in reader.naming.columns):
        reader = reader._replace(naming=Naming(reader.naming.columns, True))
    found = reader.read(predictions, (1 if single else total,), name=name).to(CPU)
    return found.expand(total)


def read_scores(design: Design, scores: Any) -> Tensor:
    """``[N]`` float64 scores on the CPU."""
    check_row_order(design.row_names, row_names(scores), "the plan's rows and `scores`")
    values = as_tensor(scores, "scores").to(CPU).double()
    if values.shape != (total := design.sample.total,):
        raise ValueError(
            f"`scores` has shape {list(values.shape)}. Pass one number for each of all {total:,} "
            "rows, higher where the prediction is surer, such as `probabilities.amax(1)`."
        )
    if (row := first_true(values.isnan() | values.isposinf())) is not None:
        raise ValueError(f"Row {row} of `scores` is NaN or +inf. Give a row never to accept -inf.")
    return values


def threshold(
    design: Design,
    answers: Tensor,
    checks: Checks,
    scores: Tensor,
    predictions: Tensor,
    error: float,
    confidence: float,
) -> Threshold:
    """From checked arguments. ``checks`` must have rows set aside, which give the cuts."""
    labels = design.answers_by_row(answers)
    right = design.chances_of(predictions)
    entries = Entries.of_rows(1 - right, (labels != predictions) | (predictions < 0))
    candidates = cuts.candidate_cuts(scores[checks.aside & (scores > -math.inf)]).tolist()
    expected = [float(checks.expected[scores >= cut].sum()) for cut in candidates]

    def p_value(place: int) -> float:
        return figures.means(checks.within(scores >= candidates[place]), entries).p_at_least(error)

    place = cuts.lowest_passing(expected, p_value, error, 1 - confidence)
    cut = math.inf if place is None else candidates[place]
    in_question = checks.counted | checks.aside
    result = Threshold(
        cut, float((scores[in_question] >= cut).double().mean().nan_to_num(0)), error, confidence
    )
    if advice := _advice(result, checks, scores, entries.checked, candidates):
        warn(advice, SmallSampleWarning)
    return result


def _advice(
    result: Threshold, checks: Checks, scores: Tensor, wrong: Tensor, candidates: list[float]
) -> str | None:
    """What to try next, if nothing was certified, or far less than the checks suggest."""
    picks, error = (checks.weights > 0).nonzero()[:, 0], result.error
    in_question = scores[checks.counted | checks.aside]
    # For each cut with some checks: its share of the rows, and a cautious estimate of its error.
    seen = []
    for cut in candidates:
        if len(kept := picks[scores[picks] >= cut]) >= 2 / error:
            weights = (checks.weights * checks.shares)[kept]
            rate = float(weights @ wrong[kept] / weights.sum())
            rate += 0.5 * math.sqrt(max(rate, error / 2) * (1 - rate) / len(kept))
            seen.append((cut, float((in_question >= cut).double().mean()), rate))
    promising = [x for x in seen if x[2] <= 0.8 * error] or sorted(seen, key=lambda x: x[2])[:1]
    lead = f"No cut can be certified at error={error:g}, so none of the rows is accepted."
    if result.share:
        if (
            not promising
            or promising[-1][2] > 0.8 * error
            or promising[-1][1] < 2 * result.share + 0.02
        ):
            return None
        lead = f"The cut keeps {result.share:.1%} of the rows, far fewer than the checks suggest."
    if gaps := int(checks.unanswered.sum()):
        lead += f" Each of the {gaps:,} checks without an answer counts as an error: answer them."
    least = 2 * math.log(1 / (1 - result.confidence)) / error
    if not promising:
        budget = math.ceil(4 * least)
        return f"{lead} The rows in question have too few checks. Try a budget of {budget:,}."
    cut, share, rate = promising[-1]
    if rate >= 0.95 * error:
        if share <= 0.03 or cut == candidates[0]:
            return f"{lead} Even the surest rows are about {rate:.0%} wrong. Raise `error`."
        # The rows above may be better, and have had too few checks to tell.
        cut = float(in_question.sort(descending=True).values[int(share / 2 * len(in_question))])
        lead += (
            f" The best cut with enough checks is wrong about {rate:.0%} of the time, so raise "
            "`error`, or try the rows above it."
        )
        rate = 0.6 * error
    # Enough checks to tell the two rates apart nine times in ten, with δ split among four starts.
    deviations = NormalDist().inv_cdf(1 - (1 - result.confidence) / 4) + NormalDist().inv_cdf(0.9)
    needed = max(deviations**2 * error * (1 - error) / (error - rate) ** 2, 2 * least)
    return (
        f"{lead} On fresh rows, plan with `where=scores >= {cut:.6g}` and "
        f"`budget={math.ceil(needed / LEAST_CHANCE)}`, and claim only that second result. The mask "
        "must hold more rows than the budget."
    )
