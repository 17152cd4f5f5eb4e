"""Checks that the data could have come from the noise model, and the labels from these rows."""

import math

import torch
from torch import Tensor

from ..bounds.chance import Kappa, log_binomial_tail
from ..bounds.confusion import CLEARLY_RANKED, warn_if_reordered
from ..bounds.levels import bennett
from ..devices.backend import CPU
from ..evidence.agreement import PARTS, Tally
from ..evidence.protocol import Evidence
from ..inputs.names import Names, lost_class, named
from ..inputs.outputs import SORTED_ROWS
from ..inputs.warnings import NoiseMismatchWarning, warn
from ..noise import moments
from ..noise.channel import Channel
from ..noise.model import NoiseModel

# Each check fires when a bound on the chance of what it saw, were T right, falls below this.
_SURPRISE = 1e-4
_SUSPECT_CLASSES = 8
_SUBSETS = ("all rows", "the surer half of the rows", "the surest quarter", "the surest eighth")
# Labels belong to their rows if they bear out this share of the accuracy that the model claims.
# Scores alone claim none, and are asked for the second figure beyond chance.
_BORNE_OUT, _LEAST_SKILL = 0.25, 0.075


def _peak_limit(channel: Channel, size: int) -> float:
    """The true F never exceeds one, so G can only exceed n by the noise in the labels."""
    variance, bound = channel.spread
    if variance == 0:
        return math.inf
    # Bennett's bound keeps false alarms rare at small n, where a fixed z-score would not.
    excess = (bound + math.sqrt(size * variance)) * torch.logspace(
        -2, 2, 1024, dtype=torch.float64, device=CPU
    )
    unlikely = bennett(excess, size * variance, bound) < _SURPRISE
    return size + float(excess.masked_fill(~unlikely, math.inf).min())


def _negative_class(tally: Tally, channel: Channel, classes: Names | None) -> str | None:
    """No clean class has a negative frequency, so Wρ̂ can only show one by chance."""
    counts, size = tally.clean, int(tally.labels.sum())
    if counts.min() >= 0:
        return None
    channel = channel.to(CPU)
    tried = max(1, min(_SUSPECT_CLASSES, len(counts), (1 << 14) // len(counts)))
    lowest, suspects = counts.topk(tried, largest=False)
    weights = channel.entries(suspects[:, None], torch.arange(len(counts), device=CPU))
    # Chernoff's bound at the least favourable clean labels, over a range of rates.
    rates = torch.logspace(-7, 2, 48, dtype=torch.float64, device=CPU)
    rates = rates[:, None] / weights.amin(1).abs().clamp(min=1e-12)
    means = channel.expect(torch.exp(-rates[:, :, None] * weights)).amax(2)
    log_chance, which = (rates * lowest + size * means.log()).amin(0).min(0)
    if log_chance > math.log(_SURPRISE / len(counts)):
        return None
    label = int(suspects[which])
    return (
        f"label {named([label], classes)} is rarer ({int(tally.labels[label]):,} of {size:,} rows) "
        "than noise alone would make it, which implies a clean frequency of "
        f"{float(counts[label]) / size:.3g}"
    )


def _shared_mistakes(tally: Tally, channel: Channel) -> str | None:
    """``W[top, label]`` estimates whether the top class is right, so its mean is at most one."""
    if tally.excess.max() <= 0:
        return None
    channel = channel.to(CPU)
    variance = tally.subsets @ moments.variances(channel)[0]
    # Chernoff's bound, at rates around the one that would be best for a normal sum.
    normal = tally.excess.clamp(min=0) / variance.clamp(min=1e-12)
    best = normal[(normal * tally.excess).argmax()].minimum(2 / moments.extremes(channel)[2].max())
    count = moments.affordable_rates(channel, 64)
    reach = min(1.3, count / 12)
    rates = best * torch.logspace(-reach, reach, count, dtype=torch.float64, device=CPU)
    centred = torch.maximum(*moments.log_moments(channel, rates[None])) - rates
    log_chance, which = (tally.subsets @ centred - tally.excess[:, None] * rates).amin(1).min(0)
    if log_chance > math.log(_SURPRISE / len(_SUBSETS)):
        return None
    accuracy = 1 + float(tally.excess[which] / tally.subsets[which].sum())
    return (
        f"the model agrees with the labels more than T allows, as if it were right {accuracy:.0%} "
        f"of the time on {_SUBSETS[which]}"
    )


def _overstated_classes(tally: Tally, channel: Channel, classes: Names | None) -> str | None:
    """Among any rows, the share labelled l is at most the largest entry in row l of T."""
    if channel.uniform:
        return None  # All classes are alike, and `_shared_mistakes` has pooled them.
    most, rows, hits = channel.to(CPU).most_labelled, tally.class_rows, tally.class_hits
    surprises = -log_binomial_tail(hits, rows, most)
    # One class far off, by Bonferroni's bound, or several a little, by Fisher's method.
    tested = (rows > 0).sum(1).double()
    chances = [
        tested * (-surprises.amax(1)).exp(),
        torch.special.gammaincc(tested, surprises.sum(1)),
    ]
    if not torch.stack(chances).min() < _SURPRISE / (2 * len(PARTS)):
        return None
    part, label = divmod(int(surprises.argmax()), len(most))
    count, name = rows[part, label], named([label], classes)
    return (
        f"of the {count:,.0f} rows that the model is surest are {name}, "
        f"{hits[part, label] / count:.0%} have that label, where T allows {most[label]:.0%}"
    )


def _check_sorted(tally: Tally, noise: NoiseModel) -> None:
    """A model of very uneven classes may always pick the first, but then it is mostly right."""
    size = max(float(tally.labels.sum()), 1)
    right, claimed = float(tally.hits) / size, float(tally.claimed) / size
    varied = size >= 20 and int((tally.kept > 0).sum()) >= 5
    if varied and tally.tops[0] == size and right < max(0.6, claimed * (1 - noise.epsilon) - 0.1):
        warn(SORTED_ROWS)


def _check_pairing(tally: Tally, noise: NoiseModel, classes: Names | None) -> None:
    """Warn if the labels seem to be of other rows, or to number the classes otherwise."""
    kappa = Kappa.from_counts(tally.tops, tally.labels, float(tally.hits))
    size = max(float(tally.labels.sum()), 1)
    # Scores may rank the classes in any way. Labels that follow them in reverse are still theirs.
    if kappa._replace(surplus=float(tally.bottom_hits) - size * kappa.chance).exceeds_chance(6):
        return
    if noise.channel.mostly_keeps_labels and warn_if_reordered(
        tally.pairs,
        noise.num_classes,
        classes,
        "The labels",
        0 if tally.claimed else CLEARLY_RANKED,
    ):
        return
    claimed = _BORNE_OUT * kappa.promised(float(tally.claimed) / size)
    if kappa.is_chance((claimed if tally.claimed else _LEAST_SKILL) * (1 - noise.epsilon)):
        warn(
            f"The labels agree with the top class on {float(tally.hits) / size:.1%} of the rows, "
            f"no better than chance ({kappa.chance:.1%}), so the sets will be large. The labels "
            "may be in another order than the rows, or number the classes differently."
        )


def _check_left_out(tally: Tally) -> None:
    """Wilcoxon's test of whether the rows without a label differ in the model's confidence."""
    kept, dropped = float(tally.kept.sum()), float(tally.left_out.sum())
    if not (kept and dropped):
        return
    size, both = kept + dropped, tally.kept + tally.left_out
    # Padding that was flattened into rows comes in many runs.
    switches, expected = float(tally.switches), 2 * kept * dropped / size
    if 6 <= switches < min(0.8 * expected, expected - 4 * expected / math.sqrt(size)):
        return
    ranks = (both.cumsum(0) - both / 2) / size - 0.5
    shift = float(tally.left_out @ ranks)
    deviation = math.sqrt(float(both @ ranks**2) * kept * dropped / size / (size - 1))
    if abs(shift) > max(4 * deviation, 0.05 * kept * dropped / size):
        warn(
            f"The model is clearly {'more' if shift > 0 else 'less'} confident on the "
            f"{dropped:,.0f} rows that were left out than on the {kept:,.0f} with a label. "
            "Coverage then holds only for rows like those that were labelled, and may be far "
            "lower on all. If the labeller abstained, use `plan_audit`, in which such rows still "
            "count."
        )


def check_data(
    data: Evidence,
    left_out: Tensor | None,
    noise: NoiseModel,
    uses_noise: bool,
    classes: Names | None,
) -> None:
    """Warn if the labels seem not to be these rows', or if the data contradict T."""
    size, channel = data.num_samples, noise.channel
    limit = _peak_limit(channel, size) if uses_noise else math.inf
    peak = data.peak(limit) if limit < math.inf else data.label_counts[0]
    tally = data.agreement().tally(left_out, peak)
    _check_sorted(tally, noise)
    _check_pairing(tally, noise, classes)
    if tally.left_out.sum() and (lost := lost_class(classes, tally.labels)):
        warn(f"{tally.left_out.sum():,.0f} rows have no label. {lost}".strip())
    else:
        _check_left_out(tally)
    if not uses_noise:
        return
    overshoot = (
        f"the estimated clean-label coverage peaks at {float(tally.peak) / size:.3f}, though a "
        f"true one cannot exceed 1 and sampling error explains at most {limit / size:.3f}"
    )
    findings = [overshoot if tally.peak > limit else None, _negative_class(tally, channel, classes)]
    findings += [_shared_mistakes(tally, channel), _overstated_classes(tally, channel, classes)]
    if found := [x for x in findings if x]:
        warn(
            f"The data contradict the noise model: {', and '.join(found)}. The sets may cover far "
            "less than promised. If people, rules or a model made the labels, their errors depend "
            "on the input and no T describes them: use `plan_audit`. Otherwise T overstates the "
            "noise, or the model was trained on these rows. Lower epsilon, as "
            "`noise.capped(outputs, labels)` does, or estimate T with `NoiseModel.from_pairs`.",
            NoiseMismatchWarning,
        )


def check_optimism(data: Evidence, standard: Tensor, alpha: float) -> None:
    """Warn if the standard threshold, which a ``+`` variant has chosen, clearly undercovers."""
    # Hoeffding: a row's clean and noisy counts differ by at most half a column of |W - I|.
    reach = float(data.channel.distortion(data.label_counts).max()) / 2
    if reach == 0:
        return
    coverage = float(data.coverage(standard))
    if coverage < 1 - alpha - reach * math.sqrt(-2 * math.log(_SURPRISE) / data.num_samples):
        warn(
            "The `+` variant took the standard threshold, whose estimated clean-label coverage is "
            f"only {coverage:.3f}. The model seems to favour the noisy labels over the true ones. "
            "Use the method without `+`, or `plan_audit`.",
            NoiseMismatchWarning,
        )
