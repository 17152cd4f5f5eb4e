"""What a layer is calibrated by: a noise model with noisy labels, or an audit.

Each says how it reads labels, which rows it keeps, and how they become evidence. The rest of the
layer goes through ``Source``, and never asks which of the two it holds.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ..audit.completed import Audit
from ..audit.evidence import AuditEvidence
from ..audit.record import Record
from ..calibration.examples import Examples
from ..correction.built_in import Learnt
from ..evidence.grouped import exact_evidence
from ..evidence.protocol import Data, Evidence
from ..evidence.scorer import Scorer
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.labels import LabelReader, read_labels
from ..inputs.loaders import samplers
from ..inputs.names import Names, Naming
from ..inputs.outputs import Rows
from ..inputs.votes import VoteDraws, Votes
from ..methods.table import AUDIT_METHODS, NOISE_METHODS, Methods
from ..noise import cap
from ..noise.model import NoiseModel, check_noise


class Gathered(NamedTuple):
    """What a method solves on.

    Attributes:
        data: the evidence.
        noise: T, in the order of the outputs' columns. For an audit, its working T.
        pooled: the evidence of all rows, if the checks on T should read it.
        learnt: the correction that the scores were taken after, if there is one.
    """

    data: Data
    noise: NoiseModel
    pooled: Evidence | None = None
    learnt: Learnt | None = None


class Source(Protocol):
    """A noise model or an audit, as the layer sees it."""

    methods: ClassVar[Methods]
    needs_labels: ClassVar[bool]

    def naming(self, declared: Names | None, outputs: Any) -> Naming:
        """The names of the columns of a stream that starts with these outputs."""

    def noise_for(self, naming: Naming) -> NoiseModel:
        """T, in the order of those columns."""

    def check_loader(self, loader: Any) -> None:
        """Refuse or warn of a loader whose sampling would spoil the threshold."""

    def read_labels(
        self,
        rows: Rows,
        outputs: Any,
        labels: Any,
        reader: LabelReader,
        draws: VoteDraws,
    ) -> tuple[Tensor, Tensor | None]:
        """A batch's ``[n]`` labels, and the mask of the rows to keep, or None to keep all."""

    def evidence(
        self, rows: Examples, noise: NoiseModel, scorer: Scorer, generator: torch.Generator | None
    ) -> Gathered:
        """From all the rows that were kept."""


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

    def noise_for(self, naming: Naming) -> NoiseModel:
        return self.model.aligned(naming)

    def check_loader(self, loader: Any) -> None:
        samplers.check_sampling(loader)

    def read_labels(
        self,
        rows: Rows,
        outputs: Any,
        labels: Any,
        reader: LabelReader,
        draws: VoteDraws,
    ) -> tuple[Tensor, Tensor | None]:
        found = read_labels(rows, outputs, labels, reader, draws)
        return found, found != IGNORE_INDEX

    def evidence(
        self, rows: Examples, noise: NoiseModel, scorer: Scorer, generator: torch.Generator | None
    ) -> Gathered:
        if noise.needs_cap:
            noise = noise.capped_by(cap.doubts_of_outputs(rows.values, scorer.inputs), rows.labels)
        scores = scorer.matrix(rows.values, rows.labels, noise.channel, generator)
        data, pooled = exact_evidence(scores, noise.channel, rows.groups, scorer.walks)
        return Gathered(data, noise, pooled)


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

    def noise_for(self, naming: Naming) -> NoiseModel:
        return self.audit.design.noise

    def check_loader(self, loader: Any) -> None:
        if samplers.shuffles(loader):
            raise ValueError(
                "The loader shuffles its rows, but an audit needs them in the order that it was "
                "planned in. Pass shuffle=False, to a DistributedSampler too."
            )
        samplers.check_sampling(loader)

    def read_labels(
        self,
        rows: Rows,
        outputs: Any,
        labels: Any,
        reader: LabelReader,
        draws: VoteDraws,
    ) -> tuple[Tensor, Tensor | None]:
        # Labels only help to tell whether the rows are in order, so any that are unlike the plan's
        # weak labels count as none.
        device = rows.values.device
        if labels is not None and not isinstance(labels, Votes):
            with suppress(ValueError):
                return self.audit.design.reader.read(labels, rows.shape, rows.dim).to(device), None
        return torch.full((len(rows.values),), IGNORE_INDEX, device=device), None

    def evidence(
        self, rows: Examples, noise: NoiseModel, scorer: Scorer, generator: torch.Generator | None
    ) -> Gathered:
        self.audit.warn_of_gaps()
        data = AuditEvidence(self.audit, rows.values, rows.labels, rows.groups, scorer, generator)
        return Gathered(data, noise, learnt=data.learnt)


def source_of(noise: Any, classes: Names | None = None) -> Source:
    """The ``Source`` for a layer's ``noise`` and ``classes`` arguments."""
    if isinstance(noise, Audit):
        return CheckedLabels(noise.lined_up(classes))
    if isinstance(noise, Record):
        raise ValueError(
            "`noise` is a plan that has no answers yet. Pass the audit from "
            "`plan.complete(labels)` or `plan.read_worksheet(path)`."
        )
    return NoisyLabels(check_noise(noise))
