"""All that a plan of examples with several parts knows before any is checked."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from ..inputs import tags
from ..inputs.arguments import choice, integer
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.labels import LabelReader
from ..inputs.names import Naming, check_row_order, read_classes, row_names
from ..inputs.outputs import INPUTS, unwrap
from ..sampling import drawing
from ..sampling.sample import Sample

# Cuts are placed by up to this many examples, and by fewer if they have more parts than the last.
_MOST_GUIDES, _FEWEST_GUIDES, _GUIDING_PARTS = 1_000, 32, 1 << 24
_PROBED = 512


def probed(values: Tensor) -> Tensor:
    """A few of one example's flattened parts, evenly spaced. They are enough to know it again."""
    # An odd step keeps clear of the period of an image's rows, or of a token's classes.
    return values[..., :: math.ceil(values.shape[-1] / _PROBED) | 1]


@dataclass(frozen=True, eq=False)
class TagDesign:
    """A uniform sample of N examples. Nothing is kept of those that play no part.

    Attributes:
        sample: which examples count, and which are to be checked. Each is a cluster of its own.
        reader: the classes, and how labels are written.
        shape: of one example's outputs.
        guides: ascending examples that were set aside, whose outputs place the candidate cuts.
        weak: ``[picks + guides, parts]`` weak labels of those examples, or None.
        probes: ``[picks, few]`` of the outputs that the plan was made from, as ``probed``.
        row_names: ``[N]`` stand-ins for the index of a frame, or the positions.
    """

    kind: ClassVar[str] = "several tags"
    sample: Sample
    reader: LabelReader
    shape: tuple[int, ...]
    guides: Tensor
    weak: Tensor | None
    probes: Tensor
    row_names: Tensor

    @property
    def kept(self) -> list[int]:
        """The examples whose outputs a calibration needs: the picks, and then the guides."""
        return self.sample.rows + self.guides.tolist()

    def padding(self, place: int) -> Tensor | None:
        """The mask of the parts that one of the ``kept`` lacks, or None if no weak label tells."""
        if self.weak is None or (ignored := self.weak[place] == IGNORE_INDEX).all():
            return None
        return ignored

    def check_count(self, count: int) -> None:
        """Refuse another number of examples."""
        if count != self.sample.total:
            raise ValueError(
                f"The audit was planned on {self.sample.total:,} examples, but got {count:,}. Pass "
                "all of them, checked or not, in the plan's order."
            )

    def fingerprint(self) -> bytes:
        """Bytes that differ between plans on other examples."""
        parts = (self.probes, self.row_names, *([] if self.weak is None else [probed(self.weak)]))
        return b"".join(part.numpy().tobytes() for part in parts)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
        """Its part of a file's JSON header, and its arrays."""
        header, arrays = self.sample.saved()
        arrays |= {name: getattr(self, name) for name in ("guides", "weak", "probes", "row_names")}
        return {**header, **self.reader.saved(), "shape": self.shape}, arrays

    @classmethod
    def loaded(cls, header: dict[str, Any], arrays: dict[str, Tensor]) -> Self:
        """From what ``saved`` returned. Raises ValueError if the parts do not fit together."""
        sample, shape = Sample.loaded(header, arrays), tuple(header["shape"])
        if "answers" in arrays and arrays["answers"].shape != (len(sample.picks), *shape):
            raise ValueError("its parts do not fit together")
        tensors = arrays["guides"], arrays.get("weak"), arrays["probes"], arrays["row_names"]
        return cls(sample, LabelReader.loaded(header), shape, *tensors)


def draw_design(
    outputs: Any,
    labels: Any,
    budget: int,
    learn: int,
    inputs: str,
    classes: Any,
    ignore_index: int,
    generator: torch.Generator | None,
) -> TagDesign:
    """Check the arguments of ``multilabel.plan_audit``, and draw its sample."""
    source, inputs = unwrap(outputs), choice(inputs, "inputs", INPUTS)
    naming = Naming.of(names := read_classes(classes), source)
    values = tags.read_outputs(source, naming)
    if values.ndim < 2 or values.numel() == 0:
        raise ValueError(
            f"`outputs` has shape {list(values.shape)}. Pass [N, ...] outputs, with one for each "
            "tag, token or pixel of each example. For one label a row, use `tn.plan_audit`."
        )
    total, shape = len(values), tuple(values.shape[1:])
    if names and len(names) not in shape:
        raise ValueError(
            f"`classes` has {len(names)} names, but each example has shape {list(shape)}. Give one "
            "for each tag."
        )
    if (ignore_index := integer(ignore_index, "ignore_index", -(1 << 63))) in (0, 1):
        raise ValueError(f"ignore_index={ignore_index} is a label. Choose another, such as -100.")
    reader = LabelReader(len(names) if names else shape[-1], naming, ignore_index, gaps=True)
    check_row_order(row_names(source), row_names(labels), "`outputs` and `labels`")
    every = torch.arange(total, device=CPU)
    sample = drawing.by_cluster(
        every, integer(budget, "budget", 1), integer(learn, "learn", 0), generator
    )
    count = min(max(_GUIDING_PARTS // math.prod(shape), _FEWEST_GUIDES), _MOST_GUIDES)
    guides = sample.tie_keys.masked_fill(sample.counted, total).argsort()[:count].sort().values
    guides = guides[~sample.counted[guides]]
    kept = sample.picks.tolist() + guides.tolist()
    probes = (
        torch.stack([probed(values[row].flatten()) for row in sample.picks.tolist()])
        .to(CPU)
        .float()
    )
    if inputs == "probabilities":
        tags.check_probabilities(probes)
    weak = None if labels is None else _weak_labels(labels, total, kept, shape, reader)
    index = next(x for x in (row_names(source), row_names(labels), every) if x is not None)
    return TagDesign(
        drawing.placed_on(sample, values.device), reader, shape, guides, weak, probes, index
    )


def _weak_labels(
    labels: Any, total: int, kept: list[int], shape: tuple[int, ...], reader: LabelReader
) -> Tensor:
    """``[kept, parts]`` labels. The others are checked too, and then dropped."""
    if (count := labels.shape[0] if hasattr(labels, "nnz") else len(labels)) != total:
        raise ValueError(
            f"`labels` has {count:,} examples, and `outputs` {total:,}. Pass labels for each."
        )
    if len(shape) == 1:
        return tags.read_tags(labels, range(total), range(total), shape, reader, "labels")[kept]
    for part in backend.chunks(total, math.prod(shape), CPU, cpu_scale=16):
        tags.read_tags(labels, range(total)[part], range(total)[part], shape, reader, "labels")
    return tags.read_tags(labels, kept, kept, shape, reader, "labels").flatten(1)
