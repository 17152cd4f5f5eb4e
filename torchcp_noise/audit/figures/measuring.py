"""The figures of a report, from a model's outputs."""

import torch
from torch import Tensor

from ...devices import workers
from ...inputs.arrays import IGNORE_INDEX, working_dtype
from ...noise.posterior import posteriors
from ...probabilities import Top, as_probabilities, top_of
from ..design import Design
from ..order import check_order
from .measures import Checks, level_of
from .report import ByClass, Report


def _backing(weak: Tensor, table: Tensor) -> Tensor:
    """``[n]`` entries of an ``[n, K]`` table at the weak label, or their mean over the votes."""
    if weak.ndim == 1:
        return table.gather(1, weak.clamp(min=0)[:, None])[:, 0]
    return ((weak * table).sum(1) / weak.sum(1)).nan_to_num(0).clamp(max=1).to(table.dtype)


def make_report(
    design: Design,
    answers: Tensor,
    values: Tensor,
    inputs: str,
    where: Tensor | None,
    confidence: float,
) -> Report:
    """From ``[N, K]`` checked outputs. Each figure's guess is its mean under q."""
    checks, size = Checks.of(design, answers, where, values.device), values.shape[1]
    device, top = checks.roles.device, top_of(values, inputs)
    top = Top(*(part.to(device) for part in top))
    check_order(design, answers, top, torch.full_like(top.classes, IGNORE_INDEX))
    weak, channel = design.weak.to(device), design.noise.channel.to(device)
    classes, tops = torch.arange(size, device=device)[None], top.classes[:, None]
    # The guesses that the top class is right, and that the weak label is.
    levels = tops.new_empty(len(tops), 2)

    def posterior(rows: slice | Tensor) -> Tensor:
        own = values[rows if isinstance(rows, slice) else rows.to(values.device)]
        probabilities = as_probabilities(own.to(device, working_dtype(values)), inputs)
        return posteriors(probabilities, weak[rows], channel)

    def count(part: slice) -> Tensor:
        q = posterior(part)
        both = q.gather(1, tops[part])[:, 0], _backing(weak[part], q)
        levels[part] = level_of(torch.stack(both, 1))
        return checks.histogram(classes, level_of(q), size, part)

    counts = workers.each_chunk(count, workers.chunks_of(values), values)
    of_all, rows = sum(counts, next(counts)), checks.rows
    is_true, is_top = checks.answers[:, None] == classes, tops[rows] == classes
    right = checks.answers[:, None] == tops[rows]

    labelled = weak >= 0 if weak.ndim == 1 else weak.sum(1) > 0
    lanes = torch.stack([torch.zeros_like(top.classes), torch.where(labelled, 1, -1)], 1)
    found = torch.stack([right[:, 0].double(), _backing(weak[rows], is_true.double())], 1)
    picks = checks.picks(lanes[rows], levels[rows], found)
    accuracy, of_labels = checks.means(checks.histogram(lanes, levels, 2), picks, confidence)

    of_top = checks.histogram(tops, levels[:, :1], size)
    precision = checks.means(of_top, checks.picks(tops[rows], levels[rows, :1], right), confidence)

    picks = checks.picks(classes, level_of(posterior(rows)), is_true)
    share = checks.means(of_all, picks, confidence)
    recall = checks.recalls(of_all, of_top, picks, is_top.flatten(), confidence)

    names = design.reader.naming.columns or tuple(range(size))
    return Report(
        accuracy,
        of_labels if labelled.any() else None,
        precision=ByClass(names, tuple(precision)),
        recall=ByClass(names, tuple(recall)),
        share=ByClass(names, tuple(share)),
        confidence=confidence,
        rows=checks.size,
        checks=len(rows),
        unanswered=int((checks.answers < 0).sum()),
    )
