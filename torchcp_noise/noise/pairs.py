"""What verified (clean, noisy) label pairs say about the noise."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..devices.backend import CPU, wide_device
from ..inputs.arguments import choice, number
from ..inputs.arrays import IGNORE_INDEX, working_dtype
from ..inputs.labels import LabelReader, label_rows
from ..inputs.names import Naming, check_row_order, named, read_classes, row_names
from ..inputs.outputs import INPUTS, check_outputs, read_outputs, unwrap
from ..inputs.types import Classes, Inputs, Labels, Outputs
from ..inputs.warnings import NoiseMismatchWarning, SmallSampleWarning, warn
from ..probabilities import top_of
from .checks import check_dense_size

FAMILIES = ("general", "randomized_response")


def _read_pairs(
    clean: Any, noisy: Any, reader: LabelReader, shape: tuple[int, ...] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The usable clean and noisy labels, and the mask that picked them."""
    check_row_order(label_rows(clean), label_rows(noisy), "`clean` and `noisy`")
    reader = reader.following(clean, noisy)
    clean = reader.read(clean, shape, name="clean")
    noisy = reader.read(noisy, shape or (len(clean),), name="noisy")
    device = wide_device(clean.device)
    clean, noisy = clean.to(device), noisy.to(device)
    kept = (clean != IGNORE_INDEX) & (noisy != IGNORE_INDEX)
    if not kept.any():
        raise ValueError("The set of pairs is empty. Pass at least one verified example.")
    return clean[kept], noisy[kept], kept


def estimate(
    clean: Any, noisy: Any, reader: LabelReader, family: str, laplace: float | None
) -> Tensor:
    """The ``[K, K]`` estimate of T or, for randomized response, the 0-dim estimate of ε."""
    size = reader.num_classes
    general = choice(family, "family", FAMILIES) == "general"
    if general:
        check_dense_size(size)
    everywhere = 0.0 if laplace is None else number(laplace, "laplace", 0, math.inf, "[)")
    clean, noisy, _ = _read_pairs(clean, noisy, reader)
    seen = torch.bincount(clean, minlength=size).double()
    unseen = seen == 0
    if unseen.any():
        classes = unseen.nonzero()[:, 0].tolist()
        fate = "are taken as noiseless" if general else "are left out of the estimate of epsilon"
        warn(
            f"{len(classes)} of {size} classes were never verified "
            f"({named(classes, reader.naming.columns)}), and {fate}. Verify some examples of each.",
            SmallSampleWarning,
        )
    diagonal = unseen.double() if laplace is not None else torch.ones_like(seen)
    if not general:
        correct = torch.bincount(clean[clean == noisy], minlength=size).double()
        kept = (correct + diagonal + everywhere) / (seen + diagonal + everywhere * size)
        return (1 - kept[~unseen].mean()) * size / (size - 1)
    counts = torch.bincount(noisy * size + clean, minlength=size * size).double().view(size, size)
    counts = counts + everywhere * (~unseen).double() + torch.diag(diagonal)
    return counts / counts.sum(0)


@dataclass(frozen=True)
class ConfidenceCheck:
    """Label error rates by the model's confidence.

    Attributes:
        error_rates: the rate in each quarter of the pairs, from the least confident up.
        p_value: of the hypothesis that, within each clean class, errors ignore confidence.
    """

    error_rates: tuple[float, ...]
    p_value: float


def check_confidence_dependence(
    outputs: Outputs,
    *,
    clean: Labels,
    noisy: Labels,
    inputs: Inputs = "logits",
    significance: float = 0.01,
    classes: Classes | None = None,
) -> ConfidenceCheck:
    """Test the assumption that label errors depend on the clean class alone.

    This is a two-sided test of trend in the rank of the model's top probability, stratified by
    clean class: hard classes may well be noisier, and T allows for that. It raises
    ``NoiseMismatchWarning`` if the p-value is below ``significance``.

    Args:
        outputs: ``[n, K]`` outputs of a model that was not trained on these examples.
        clean: ``[n]`` verified labels.
        noisy: ``[n]`` noisy labels of the same examples.
        inputs: ``"logits"`` or ``"probabilities"``.
        significance: the rate of false alarms to accept.
        classes: the values that labels take, in the order of the outputs' columns.

    Examples:
        >>> pairs = {"clean": true_labels, "noisy": noisy_labels}
        >>> tn.check_confidence_dependence(logits, **pairs).p_value > 0.01
        True
    """
    significance = number(significance, "significance", 0, 1, "()")
    outputs = unwrap(outputs)
    rows = read_outputs(outputs, None, 1, choice(inputs, "inputs", INPUTS))
    size = rows.values.shape[1]
    check_row_order(row_names(outputs), label_rows(clean), "`outputs` and `clean`")
    reader = LabelReader(size, Naming.of(read_classes(classes, size), outputs))
    clean, noisy, kept = _read_pairs(clean, noisy, reader, rows.shape)
    values = rows.values.to(clean.device, working_dtype(rows.values))
    check_outputs(values, inputs, kept)
    values = values[kept].double()
    confidence = top_of(values, inputs).chances
    ascending, order = confidence.sort()
    sides = (torch.searchsorted(ascending, confidence, right=right) for right in (False, True))
    rank = torch.stack(list(sides)).double().mean(0)
    wrong = (clean != noisy).double()

    def by_class(values: Tensor) -> Tensor:
        return values.new_zeros(size).index_add_(0, clean, values)

    count = by_class(torch.ones_like(wrong)).clamp(min=1)
    rank = rank - (by_class(rank) / count)[clean]
    errors = by_class(wrong)
    # The variance of the statistic when each class's errors are permuted among its rows.
    variance = by_class(rank**2) * errors * (count - errors) / (count * (count - 1).clamp(min=1))
    deviation = math.sqrt(float(variance.sum()))
    z = float(rank @ wrong) / deviation if deviation else 0.0
    rates = tuple(float(part.mean()) for part in wrong[order].to(CPU).tensor_split(4))
    result = ConfidenceCheck(rates, math.erfc(abs(z) / math.sqrt(2)))
    if result.p_value < significance:
        warn(
            f"Label errors depend on the model's confidence (p = {result.p_value:.2g}): "
            f"{rates[0]:.1%} in the least confident quarter, {rates[-1]:.1%} in the most. The "
            "methods assume that they do not, so coverage may fall short. Use `plan_audit`, "
            "which assumes nothing of the errors, or estimate T on the examples with the fewest, "
            "which understates the noise.",
            NoiseMismatchWarning,
        )
    return result
