"""Checks that the data could have come from the noise model."""

import math

import torch
from torch import Tensor

from ..bounds.levels import bennett
from ..devices.backend import CPU
from ..evidence.protocol import Evidence
from ..inputs.warnings import NoiseMismatchWarning, warn

# Each check fires when a bound on the chance of what it saw, were T right, falls below this.
_SURPRISE = 1e-4
_SUSPECT_CLASSES = 8


def _overshoot(data: Evidence) -> str | None:
    """The true F never exceeds one, so F̂₀ can only do so by the noise in the labels."""
    variance, bound = data.channel.spread
    if variance == 0:
        return None
    size = data.num_samples
    # Bennett's bound keeps false alarms rare at small n, where a fixed z-score would not.
    excess = (bound + math.sqrt(size * variance)) * torch.logspace(
        -2, 2, 1024, dtype=torch.float64, device=CPU
    )
    unlikely = bennett(excess, size * variance, bound) < _SURPRISE
    limit = size + float(excess.masked_fill(~unlikely, math.inf).min())
    peak = data.peak(limit)
    if peak <= limit:
        return None
    return (
        f"the estimated clean-label coverage peaks at {peak / size:.3f}, though a true one cannot "
        f"exceed 1 and sampling error explains at most {limit / size:.3f}"
    )


def _negative_class(data: Evidence) -> str | None:
    """No clean class has a negative frequency, so Wρ̂ can only show one by chance."""
    channel, size = data.channel, data.num_samples
    counts = channel.unmix(data.label_counts)
    if counts.min() >= 0:
        return None
    tried = max(1, min(_SUSPECT_CLASSES, len(counts), (1 << 14) // len(counts)))
    lowest, suspects = counts.topk(tried, largest=False)
    weights = channel.entries(suspects[:, None], torch.arange(len(counts), device=counts.device))
    # Chernoff's bound at the least favourable clean labels, over a range of rates.
    rates = torch.logspace(-7, 2, 48, dtype=torch.float64, device=counts.device)
    rates = rates[:, None] / weights.amin(1).abs().clamp(min=1e-12)
    moments = channel.expect(torch.exp(-rates[:, :, None] * weights)).amax(2)
    log_chance, which = (rates * lowest + size * moments.log()).amin(0).min(0)
    if log_chance > math.log(_SURPRISE / len(counts)):
        return None
    label = int(suspects[which])
    return (
        f"label {label} is rarer ({int(data.label_counts[label]):,} of {size:,} rows) than noise "
        f"alone would make it, which implies a clean frequency of {float(counts[label]) / size:.3g}"
    )


def check_noise_model(data: Evidence) -> None:
    """Raise ``NoiseMismatchWarning`` if the data contradict T."""
    findings = [finding for finding in (_overshoot(data), _negative_class(data)) if finding]
    if findings:
        warn(
            f"The data contradict the noise model: {', and '.join(findings)}. T probably "
            "overstates the noise, so the sets may cover less than promised. Lower epsilon, "
            "estimate T with `NoiseModel.from_pairs`, check that the model was not trained on "
            "these rows, or use method='standard'.",
            NoiseMismatchWarning,
        )


def check_optimism(data: Evidence, standard: Tensor, alpha: float) -> None:
    """Warn if the standard threshold, which a ``+`` variant has chosen, clearly undercovers."""
    # Hoeffding: a row's clean and noisy counts differ by at most half a column of |W - I|.
    reach = float(data.channel.distortion(data.label_counts).max()) / 2
    if reach == 0:
        return
    coverage = float(data.summary(standard)[0])
    if coverage < 1 - alpha - reach * math.sqrt(-2 * math.log(_SURPRISE) / data.num_samples):
        warn(
            "The `+` variant took the standard threshold, whose estimated clean-label coverage is "
            f"only {coverage:.3f}. The model seems to favour the noisy labels over the true ones. "
            "Use the method without `+`, or 'last_crossing'.",
            NoiseMismatchWarning,
        )
