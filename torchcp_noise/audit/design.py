"""All that a plan knows before any row is checked: its sample, and what was said of each row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..bounds.confusion import warn_if_reordered
from ..devices import backend
from ..devices.backend import CPU
from ..evidence.agreement import count_pairs, pair_codes
from ..inputs.arguments import choice, integer
from ..inputs.arrays import IGNORE_INDEX, as_tensor
from ..inputs.labels import LabelReader, label_rows
from ..inputs.names import Names, Naming, check_row_order, read_classes, row_names
from ..inputs.outputs import INPUTS, SORTED_ROWS, check_outputs, looks_sorted, read_outputs, unwrap
from ..inputs.scales import is_one_probability
from ..inputs.votes import Votes, commonest
from ..inputs.warnings import warn
from ..noise.model import NoiseModel, check_noise, noise_from_saved, saved_noise
from ..noise.posterior import posteriors
from ..sampling.drawing import placed_on
from ..sampling.sample import Sample
from .guesses import WORKING_EPSILON, Guesses, guess

# Each field's name in a saved file.
_SAVED_AS = {"weak": "weak", "guesses": "guesses", "tops": "tops"}
_SAVED_AS |= {"top_probabilities": "chances", "row_names": "row_names"}


def renumbered(classes: Tensor, places: list[int]) -> Tensor:
    """Each class k as ``places[k]``. Negative entries, which mark a gap, stay."""
    table = torch.tensor(places, device=CPU).to(classes.device)
    return torch.where(classes < 0, classes, table[classes.clamp(min=0)])


def read_mask(where: Any, names: Tensor) -> Tensor:
    """A user's ``where``, as an ``[N]`` mask on the CPU. ``names`` are the rows' ``row_names``."""
    check_row_order(names, row_names(where), "the plan's rows and `where`")
    mask = as_tensor(where, "where")
    if mask.dtype != torch.bool or mask.shape != names.shape:
        raise ValueError(
            f"`where` must be True or False for each of all {len(names):,} rows, but it is "
            f"{mask.dtype} of shape {list(mask.shape)}."
        )
    return mask.to(CPU, copy=True)


@dataclass(frozen=True, eq=False)
class Design:
    """A sample of N rows, with what the model and the labeller said of each.

    Attributes:
        sample: which rows count, and which are to be checked.
        reader: the classes, and how labels are written.
        noise: the working T, a rough model of the weak labels by which guesses are made.
        weak: ``[N]`` weak labels, or ``[N, K]`` votes.
        guesses: ``[N]`` guesses at the true class, from the outputs and the weak labels.
        tops, top_probabilities: ``[N]`` top classes of the model that was planned with.
        row_names: ``[N]`` stand-ins for the index of a frame, or the positions.
    """

    kind: ClassVar[str] = "one label"
    sample: Sample
    reader: LabelReader
    noise: NoiseModel
    weak: Tensor
    guesses: Tensor
    tops: Tensor
    top_probabilities: Tensor
    row_names: Tensor

    def read_outputs(self, outputs: Any, inputs: str, any_rows: bool = False) -> Tensor:
        """A user's checked outputs with the plan's order of columns, by default on its N rows."""
        outputs, inputs = unwrap(outputs), choice(inputs, "inputs", INPUTS)
        rows = read_outputs(outputs, self.reader.num_classes, 1, inputs)
        values = rows.following(outputs, self.reader.naming).values
        if not any_rows:
            check_row_order(self.row_names, row_names(outputs), "the plan's rows and `outputs`")
            self.check_count(len(values))
        if inputs == "logits" and is_one_probability(values) and not self.tops.all():
            raise ValueError(
                "`outputs` is one column of numbers from 0 to 1. Read as logits, they would put "
                "every row in the second class. Pass inputs='probabilities'."
            )
        check_outputs(values, inputs)
        return values

    def check_count(self, count: int) -> None:
        """Refuse another number of rows."""
        if count != self.sample.total:
            raise ValueError(
                f"The audit was planned on {self.sample.total:,} rows, but got {count:,}. Pass all "
                "of them, checked or not and with a weak label or not, in the plan's order."
            )

    def answers_by_row(self, answers: Tensor) -> Tensor:
        """``[N]`` answers on the CPU, from those of the picks. Every other row has a gap."""
        return self.sample.of_all_rows(answers.to(CPU), IGNORE_INDEX)

    def _posteriors(self, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
        """Chunks of the rows, each with its ``[n, K]`` chances of each true class, roughly.

        Of the model's probabilities only the top one is kept, so the rest is spread evenly.
        """
        size, channel = self.reader.num_classes, self.noise.channel.to(device)
        tops, sure, weak = (x.to(device) for x in (self.tops, self.top_probabilities, self.weak))
        for part in backend.chunks(len(tops), size, device):
            rest = ((1 - sure[part, None]) / (size - 1)).clamp(min=1e-7).expand(-1, size)
            probabilities = rest.scatter(1, tops[part, None], sure[part, None])
            yield part, posteriors(probabilities, weak[part], channel)

    def expected_values(self, table: Tensor) -> Tensor:
        """``[N]`` guesses at the entries of an ``[N, K]`` table in the true class, on the CPU."""
        device = backend.wide_device(table.device)
        parts = [(q * table[part].to(device)).sum(1) for part, q in self._posteriors(device)]
        return torch.cat(parts).to(CPU).clamp(0, 1)

    def chances_of(self, labels: Tensor) -> Tensor:
        """``[N]`` guesses at whether these labels are true, on the CPU. A negative one is not."""
        columns = labels.clamp(min=0)[:, None].to(device := self.tops.device)
        parts = [q.gather(1, columns[part])[:, 0] for part, q in self._posteriors(device)]
        return torch.cat(parts).to(CPU) * (labels >= 0)

    def with_classes(self, names: Names, places: list[int]) -> Self:
        """With class k renumbered as ``places[k]`` among ``names``. Classes may share a place."""
        naming, size = Naming(names, declared=True), len(names)
        if size == len(places):
            noise = self.noise.permuted(sorted(range(size), key=places.__getitem__), naming)
        else:
            noise = NoiseModel.randomized_response(size, WORKING_EPSILON)
        weak = self.weak
        if weak.ndim == 2:
            columns = torch.tensor(places, device=CPU).to(weak.device)
            weak = weak.new_zeros(len(weak), size).index_add_(1, columns, weak)
        return replace(
            self,
            reader=self.reader._replace(num_classes=size, naming=naming),
            noise=noise,
            weak=weak if weak.ndim == 2 else renumbered(weak, places),
            guesses=renumbered(self.guesses, places),
            tops=renumbered(self.tops, places),
        )

    def fingerprint(self) -> bytes:
        """Bytes that differ between plans on other rows."""
        parts = self.top_probabilities, self.weak, self.row_names
        return b"".join(part.to(CPU).numpy().tobytes() for part in parts)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
        """Its part of a file's JSON header, and its arrays."""
        (header, arrays), (described, matrix) = self.sample.saved(), saved_noise(self.noise)
        arrays |= {key: getattr(self, name) for name, key in _SAVED_AS.items()}
        return header | self.reader.saved() | described, {**arrays, "matrix": matrix}

    @classmethod
    def loaded(cls, header: dict[str, Any], arrays: dict[str, Tensor]) -> Self:
        """From what ``saved`` returned. Raises ValueError if the parts do not fit together."""
        sample, reader = Sample.loaded(header, arrays), LabelReader.loaded(header)
        tensors = {name: arrays[key] for name, key in _SAVED_AS.items()}
        answers = [arrays[key] for key in ("answers", "earlier") if key in arrays]
        if not (
            all(len(values) == sample.total for values in tensors.values())
            and all(values.shape == sample.picks.shape for values in answers)
            and all((x < reader.num_classes).all() for x in (tensors["guesses"], *answers))
        ):
            raise ValueError("its parts do not fit together")
        return cls(sample, reader, noise_from_saved(header, arrays.get("matrix")), **tensors)


class Candidates(NamedTuple):
    """A user's rows, checked, from which a sample is yet to be drawn."""

    reader: LabelReader
    noise: NoiseModel
    weak: Tensor
    guesses: Guesses
    row_names: Tensor
    device: torch.device

    def design(self, sample: Sample) -> Design:
        """With this sample."""
        sample, (guesses, _, top) = placed_on(sample, self.device), self.guesses
        said = self.weak, guesses, top.classes, top.chances.float(), self.row_names
        return Design(sample, self.reader, self.noise, *said)


def read_candidates(
    outputs: Any, labels: Any, noise: Any, inputs: str, classes: Any, ignore_index: int
) -> Candidates:
    """Check the arguments that ``plan_audit`` and ``Audit.from_sample`` share."""
    outputs = unwrap(outputs)
    size = None if noise is None else check_noise(noise).num_classes
    names = read_classes(classes, size) or (noise and noise.naming.declared_classes)
    rows = read_outputs(outputs, len(names) if names else size, 1, choice(inputs, "inputs", INPUTS))
    if len(rows.shape) > 1 or rows.shape[0] == 0:
        raise ValueError(
            f"An audit needs a row for each example, but `outputs` has {list(rows.shape)} rows. "
            "Pass [n, K] outputs. For tokens or pixels, use `multilabel.plan_audit`, or make each "
            "a row and name its example in `clusters=`."
        )
    size = rows.values.shape[1]
    naming = Naming.of(names, outputs)
    values = rows.following(outputs, naming).values
    check_outputs(values, inputs)
    check_row_order(row_names(outputs), label_rows(labels), "`outputs` and `labels`")
    reader = LabelReader(size, naming, integer(ignore_index, "ignore_index", -(1 << 63)), gaps=True)
    device = backend.wide_device(values.device)
    if labels is None:
        weak = torch.full(rows.shape, IGNORE_INDEX, device=device)
    elif isinstance(labels, Votes):
        weak = reader.counts(labels, len(values)).to(device, copy=True)
    else:
        weak = reader.read(labels, rows.shape).to(device, copy=True)
    working = (noise or NoiseModel.randomized_response(size, WORKING_EPSILON)).aligned(naming)
    indexes = (row_names(outputs), label_rows(labels), torch.arange(len(values), device=CPU))
    index = next(names for names in indexes if names is not None)
    guesses = guess(values, inputs, weak, working.channel)
    tops, votes = backend.moved(CPU, guesses.top.classes, commonest(weak))
    if not tops.any():
        overruled = weak.ndim == 1 and (votes > 0).sum() > max(20, 0.4 * len(weak))
        if overruled or looks_sorted(values, 20):
            warn(SORTED_ROWS)
    if working.channel.mostly_keeps_labels:
        pairs = count_pairs(pair_codes(tops, votes, size))
        warn_if_reordered(pairs, size, naming.columns, "The weak labels")
    return Candidates(reader, working, weak, guesses, index, values.device)
