"""The two sources of what is known of the true labels: noisy labels under T, or an audit.

Each says how it reads labels, which rows it keeps, how they become evidence, and how it is saved.
The rest of the package goes through ``Source``, and never asks which of the two it holds.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ..audit.evidence import audit_evidence
from ..audit.record import Record
from ..audit.workflow import Audit
from ..correction.built_in import Learnt
from ..evidence.grouped import exact_evidence
from ..evidence.matrix import score_matrix
from ..evidence.protocol import Data, Evidence
from ..inputs import states
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.labels import LabelReader, read_labels
from ..inputs.loaders import samplers
from ..inputs.names import Names, Naming
from ..inputs.outputs import Rows
from ..inputs.votes import VoteDraws
from ..methods.level_rule import LevelRule
from ..methods.method import ClassWiseMethod, MarginalMethod, Method
from ..methods.table import AUDIT_METHODS, NOISE_METHODS, Methods
from ..noise import cap
from ..noise.model import NoiseModel, check_noise, noise_from_saved, saved_noise
from ..scores import Score
from .examples import Examples


class Scoring(NamedTuple):
    """How rows become scores, and the method that the scores are for."""

    score: Score
    inputs: str
    method: Method[Any]
    generator: torch.Generator | None


class Gathered(NamedTuple):
    """What a method solves on, and what the checks on the labels read.

    Attributes:
        data: the evidence.
        noise: T, in the order of the outputs' columns. For an audit, the plan's working T.
        pooled: the evidence of all groups together, if there are noisy labels to check.
        learnt: the correction that the scores were taken after, if there is one.
        left_out: the ``count_left_out`` of the rows that had no label.
    """

    data: Data
    noise: NoiseModel
    pooled: Evidence | None = None
    learnt: Learnt | None = None
    left_out: Tensor | None = None


class Source(Protocol):
    """A noise model or an audit, as a calibration sees it."""

    methods: ClassVar[Methods]
    needs_labels: ClassVar[bool]

    def naming(self, declared: Names | None, outputs: Any) -> Naming:
        """The names of the columns of a stream that starts with these outputs."""

    def check_method(self, method: Method[Any], confidence: float | None) -> None:
        """Refuse one of its ``methods`` that it cannot serve at this confidence."""

    def check_loader(self, loader: Any) -> None:
        """Refuse or warn of a loader whose sampling would spoil the threshold."""

    def read_labels(
        self, rows: Rows, outputs: Any, labels: Any, reader: LabelReader, draws: VoteDraws
    ) -> tuple[Tensor, Tensor | None]:
        """A batch's ``[n]`` labels, and the mask of the rows to keep, or None to keep all."""

    def evidence(self, rows: Examples, naming: Naming, scoring: Scoring) -> Gathered:
        """From all the rows that were kept."""

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Its part of a layer's JSON header, and its entries in the layer's state."""


@dataclass(frozen=True, eq=False)
class NoisyLabels:
    """The ``Source`` of a noise model. It keeps the rows that have a label."""

    model: NoiseModel
    methods: ClassVar[Methods] = NOISE_METHODS
    needs_labels: ClassVar[bool] = True

    def __eq__(self, other: object) -> bool:
        def identity(model: NoiseModel) -> tuple[object, ...]:
            return model.channel, model.naming, model.needs_cap

        return isinstance(other, NoisyLabels) and identity(self.model) == identity(other.model)

    def naming(self, declared: Names | None, outputs: Any) -> Naming:
        return Naming.of(declared, outputs)

    def check_method(self, method: Method[Any], confidence: float | None) -> None:
        """It serves them all."""

    def check_loader(self, loader: Any) -> None:
        samplers.check_sampling(loader)

    def read_labels(
        self, rows: Rows, outputs: Any, labels: Any, reader: LabelReader, draws: VoteDraws
    ) -> tuple[Tensor, Tensor | None]:
        found = read_labels(rows, outputs, labels, reader, draws)
        return found, found != IGNORE_INDEX

    def evidence(self, rows: Examples, naming: Naming, scoring: Scoring) -> Gathered:
        (score, inputs, method, generator), noise = scoring, self.model.aligned(naming)
        if noise.needs_cap:
            noise = noise.capped_by(cap.doubts_of(rows.values, inputs), rows.labels)
        any_order = noise.channel.uniform and isinstance(method, MarginalMethod)
        scores = score_matrix(score, inputs, rows.values, rows.labels, any_order, generator)
        walks = isinstance(method, LevelRule)
        data, pooled = exact_evidence(scores, noise.channel, rows.groups, walks)
        return Gathered(data, noise, pooled)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        header, matrix = saved_noise(self.model)
        return header, {} if matrix is None else {"matrix": states.floats_entry(matrix)}


@dataclass(frozen=True, eq=False)
class CheckedLabels:
    """The ``Source`` of an audit. It keeps every row, in the plan's order."""

    audit: Audit
    methods: ClassVar[Methods] = AUDIT_METHODS
    needs_labels: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedLabels) and (
            self.audit is other.audit or self.audit.pack() == other.audit.pack()
        )

    def naming(self, declared: Names | None, outputs: Any) -> Naming:
        return Naming.of(declared, outputs) if declared else self.audit.naming

    def check_method(self, method: Method[Any], confidence: float | None) -> None:
        sample = self.audit.design.sample
        if sample.scope is not None:
            raise ValueError(
                "The audit was planned with `where`, so it knows nothing of the other rows, and "
                "cannot calibrate sets for them. Plan without `where`. For sets on those rows "
                "alone, plan on `outputs[mask]`."
            )
        if isinstance(method, ClassWiseMethod) and confidence is None and sample.clusters is None:
            raise ValueError(f"Method {method.name!r} needs `confidence`, such as 0.95.")

    def check_loader(self, loader: Any) -> None:
        samplers.check_planned_order(loader)

    def read_labels(
        self, rows: Rows, outputs: Any, labels: Any, reader: LabelReader, draws: VoteDraws
    ) -> tuple[Tensor, Tensor | None]:
        # A loader may bring any labels along. If they are the plan's weak labels, they help to tell
        # whether the rows are in order, and otherwise they are of no concern.
        found = self.audit.design.reader.recognized(labels, len(rows.values))
        if found is None:
            return torch.full_like(rows.values[:, 0], IGNORE_INDEX, dtype=torch.int64), None
        return found.to(rows.values.device), None

    def evidence(self, rows: Examples, naming: Naming, scoring: Scoring) -> Gathered:
        self.audit.warn_of_gaps()
        score, inputs, _, generator = scoring
        data, learnt = audit_evidence(self.audit, *rows[:3], score, inputs, generator)
        return Gathered(data, self.audit.design.noise, learnt=learnt)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {}, {"audit": states.bytes_entry(self.audit.to_bytes())}


def check_source(noise: Any) -> NoiseModel | Audit:
    """A user's ``noise`` argument, if it is a noise model or an audit."""
    if isinstance(noise, Audit):
        return noise
    if isinstance(noise, Record):
        raise ValueError(noise.not_for_a_layer)
    return check_noise(noise)


def source_of(noise: NoiseModel | Audit, classes: Names | None = None) -> Source:
    """The ``Source`` for outputs whose columns are ``classes``."""
    return (
        CheckedLabels(noise.lined_up(classes)) if isinstance(noise, Audit) else NoisyLabels(noise)
    )


def load_source(header: dict[str, Any], entries: dict[str, Tensor]) -> NoiseModel | Audit:
    """The noise model or the audit that ``Source.saved`` described."""
    if len(entries["audit"]):
        return Audit.from_bytes(states.read_bytes(entries["audit"]), "Its audit")
    return noise_from_saved(header, states.read_floats(entries["matrix"]))
