"""What a ``Correction`` knows, how that is learnt from checked rows, and its saved form."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..inputs import states
from ..inputs.labels import LabelReader
from ..inputs.names import Names
from ..noise.model import NoiseModel, noise_from_saved, saved_noise
from ..noise.posterior import posteriors
from ..probabilities import as_probabilities
from .linear import LinearModel
from .selection import Strengths, fit_best

# The strengths of the probabilities and the features, and then of the weak label.
_PLAIN: list[Strengths] = [(0.1, 0), (1, 0), (1, 1), (2, 2), (2, 4), (4, 8)]
_LABELLED: list[Strengths] = [(0.1, 0, 0.1), (1, 1, 1), (2, 2, 1), (2, 4, 2), (4, 8, 2)]

KEYS = ("format_version", "settings", "matrix", "coefficients")


def label_shares(weak: Tensor, size: int) -> Tensor:
    """``[n, K]`` one-hot rows of ``[n]`` labels, or shares of votes. No label gives zeros."""
    if weak.ndim == 1:
        return (weak[:, None] == torch.arange(size, device=weak.device)).double()
    votes = weak.double()
    return votes / votes.sum(1, keepdim=True).clamp(min=1e-30)


def read_probabilities(values: Tensor, inputs: str, tags: bool) -> Tensor:
    """Float64 probabilities of classes, or of independent tags."""
    if tags:
        return values.double().sigmoid() if inputs == "logits" else values.double()
    return as_probabilities(values.double(), inputs)


class Lesson(NamedTuple):
    """The m checked rows that a correction learns from, on the CPU.

    Attributes:
        probabilities: ``[m, K]`` float64 outputs of the model.
        features: ``[m, d]`` float64 features, where d is zero if there are none.
        weak: ``[m]`` weak labels or ``[m, K]`` votes, or None if the plan had none at all.
        labels: ``[m]`` true classes, or ``[m, K]`` true tags.
    """

    probabilities: Tensor
    features: Tensor
    weak: Tensor | None
    labels: Tensor


class FittedCorrection(NamedTuple):
    """Two linear models, and how to read the arguments that they are applied to.

    Attributes:
        plain: the model of the probabilities and the features.
        labelled: the model that also sees the weak label, or None if the plan had no weak labels.
        inputs: ``"logits"`` or ``"probabilities"``.
        reader: the classes, and how weak labels are written.
        noise: the plan's working T, by which the weak label updates the probabilities. It is None
            for independent tags, whose correction takes no weak labels.
        num_features: d, which is zero for a correction that was learnt without features.
        feature_names: the features' headings, if they came in a frame.
    """

    plain: LinearModel
    labelled: LinearModel | None
    inputs: str
    reader: LabelReader
    noise: NoiseModel | None
    num_features: int
    feature_names: Names | None

    def is_of_tags(self) -> bool:
        """Whether the outputs are of independent tags, and not of classes."""
        # This is no property, since the compiler of torch 2.4 cannot read one on a named tuple.
        return self.noise is None

    def to(self, device: torch.device) -> Self:
        labelled = self.labelled and self.labelled.to(device)
        return self._replace(plain=self.plain.to(device), labelled=labelled)

    def logits(self, probabilities: Tensor, features: Tensor, weak: Tensor | None) -> Tensor:
        """``[n, K]`` corrected logits, from float64 inputs and weak labels on one device."""
        if weak is None or self.labelled is None or self.noise is None:
            return self.plain.logits(probabilities, [probabilities, features], self.is_of_tags())
        start = posteriors(probabilities, weak, self.noise.channel.to(weak.device))
        shares = label_shares(weak, self.reader.num_classes)
        return self.labelled.logits(start, [probabilities, features, shares])

    def entries(self) -> dict[str, Tensor]:
        """The entries of a ``state_dict``. All coefficients share one, so the keys never vary."""
        models = [model for model in (self.plain, self.labelled) if model is not None]
        described, matrix = (
            ({"tags": True}, None) if self.noise is None else saved_noise(self.noise)
        )
        header = {
            "inputs": self.inputs,
            **self.reader.saved(),
            "feature_names": self.feature_names,
            "shapes": [[[x.shape for x in factors] for factors in m.maps] for m in models],
            **described,
        }
        parts = [x for m in models for x in (m.scale, m.bias, *(x for f in m.maps for x in f))]
        coefficients = torch.cat([part.flatten() for part in parts])
        return {
            "format_version": states.version_entry(),
            "settings": states.json_entry(header),
            "matrix": states.floats_entry(coefficients[:0] if matrix is None else matrix),
            "coefficients": states.floats_entry(coefficients),
        }

    @classmethod
    def from_entries(cls, entries: Mapping[str, Tensor]) -> Self:
        """What ``entries`` saved, on the CPU."""
        states.read_version(entries["format_version"], "The saved correction")
        try:
            for key in KEYS[1:]:
                if entries[key].dtype != (torch.uint8 if key == "settings" else torch.int64):
                    raise ValueError(f"`{key}` was cast to {entries[key].dtype}")
            header = states.read_json(entries["settings"])
            plain, *rest = _read_models(header, states.read_floats(entries["coefficients"]))
            reader, names = LabelReader.loaded(header), header["feature_names"]
            matrix = states.read_floats(entries["matrix"])
            noise = None if header.get("tags") else noise_from_saved(header, matrix)
            labelled = rest[0] if rest else None
            features = (len(plain.maps[1][0]), names and tuple(names))
            return cls(plain, labelled, header["inputs"], reader, noise, *features)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"The saved correction is damaged ({error!r}). Load the original file, or call "
                "`audit.learn` again."
            ) from error


def _read_models(header: dict[str, Any], coefficients: Tensor) -> list[LinearModel]:
    size, sizes = header["num_classes"], []
    for maps in header["shapes"]:
        sizes += [size, size, *(rows * columns for factors in maps for rows, columns in factors)]
    if not coefficients.isfinite().all():
        raise ValueError("a coefficient is not finite")
    # Copies, since torch.export cannot save tensors that share their memory.
    parts = (part.clone() for part in coefficients.split(sizes))
    return [
        LinearModel(
            next(parts),
            next(parts),
            tuple(tuple(next(parts).view(shape) for shape in factors) for factors in maps),
        )
        for maps in header["shapes"]
    ]


def fit_models(lesson: Lesson, noise: NoiseModel | None) -> tuple[LinearModel, LinearModel | None]:
    """The model without the weak label, and the one with it. Both take features as they come."""
    probabilities, features, weak, labels = lesson
    centre = features.mean(0)
    length = (features - centre).square().sum(1).mean().sqrt()
    # Centring features that never vary leaves rounding error alone, which must not be blown up.
    factor = 1 / length if length > 1e-12 * centre.norm() else 0.0
    inputs = [probabilities, (features - centre) * factor]

    def fit(start: Tensor, inputs: list[Tensor], candidates: list[Strengths]) -> LinearModel:
        if factor == 0:
            candidates = list(dict.fromkeys((c[0], 0, *c[2:]) for c in candidates))
        scale, bias, (of_outputs, (first, *rest), *of_label) = fit_best(
            start, inputs, labels, candidates
        )
        # Fold the centring and the scaling into the map of the features.
        of_features, offset = (first * factor, *rest), centre
        for matrix in of_features:
            offset = offset @ matrix
        return LinearModel(scale, bias - offset, (of_outputs, of_features, *of_label))

    plain = fit(probabilities, inputs, _PLAIN)
    if weak is None or noise is None:
        return plain, None
    start = posteriors(probabilities, weak, noise.channel.to(weak.device))
    return plain, fit(start, [*inputs, label_shares(weak, probabilities.shape[1])], _LABELLED)
