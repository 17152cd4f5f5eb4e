"""What plans and audits share: an immutable design, and a file that holds it."""

from dataclasses import FrozenInstanceError
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from torch import Tensor

from ..devices.backend import lasting_tensors
from ..inputs.labels import LabelReader
from ..inputs.names import Names, Naming
from ..inputs.pickling import State, Versioned
from ..sampling.sample import Sample
from . import files
from .answers import is_answered


class Planned(Protocol):
    """A design, be it for one label a row or for several."""

    kind: ClassVar[str]

    @property
    def sample(self) -> Sample: ...

    @property
    def reader(self) -> LabelReader: ...

    @property
    def row_names(self) -> Tensor: ...

    def fingerprint(self) -> bytes: ...

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]: ...

    @classmethod
    def loaded(cls, header: dict[str, Any], arrays: dict[str, Tensor]) -> Self: ...


Kind = TypeVar("Kind", bound=Planned)


class Record(Versioned, Generic[Kind]):
    """A design, with or without its answers.

    Attributes:
        answers: an audit's answer for each of ``rows``.
        earlier: in the plan of a second round, the answers of the first for all of its picks.
        pairs: with several checkers, how many pairs of answers to one row agree, and of how many.
        folders: where it was saved or loaded, and so where plans that it replaced are kept.
    """

    design_kind: ClassVar[type[Planned]]
    is_answered: ClassVar[bool]
    not_for_a_layer: ClassVar[str]
    design: Kind
    answers: Tensor | None
    earlier: Tensor | None
    pairs: tuple[int, int]
    folders: set[Path]

    def __init__(
        self,
        design: Kind,
        answers: Tensor | None = None,
        earlier: Tensor | None = None,
        pairs: tuple[int, int] = (0, 0),
    ) -> None:
        if not isinstance(design, self.design_kind):
            raise ValueError("Start from `plan_audit`, `Audit.from_sample` or `load`.")
        vars(self).update(design=design, answers=answers, earlier=earlier, pairs=pairs)
        vars(self).update(folders=set())

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is immutable: cannot set {name!r}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def rows(self) -> Tensor:
        """The ascending int64 indices of the rows to check."""
        rows, earlier = self.design.sample.picks, self.earlier
        return rows.clone() if earlier is None else rows[~is_answered(earlier.to(rows.device))]

    @property
    def agreement(self) -> float | None:
        """The share of pairs of answers to one row that agree, or None if no row has two."""
        return self.pairs[0] / self.pairs[1] if self.pairs[1] else None

    @property
    def num_classes(self) -> int:
        """K."""
        return self.design.reader.num_classes

    @property
    def naming(self) -> Naming:
        return self.design.reader.naming

    @property
    def classes(self) -> Names | None:
        """The names of the outputs' columns, or None."""
        return self.naming.columns

    def save(self, path: files.PathLike) -> None:
        """Write a file that ``load`` opens without running code. The write is atomic.

        Another plan or audit at that path is kept beside it under a new name, with a warning. Any
        other file there is left alone, with an error.
        """
        self.folders.add(Path(path).absolute().parent)
        files.save(Path(path), self.to_bytes(), lambda old: self.from_bytes(old, "").to_bytes())

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Open what ``save`` wrote."""
        record = cls.from_bytes(Path(path).read_bytes(), str(path))
        record.folders.add(Path(path).absolute().parent)
        return record

    def to_bytes(self) -> bytes:
        header, arrays = self.design.saved()
        header |= {"kind": self.design.kind, "pairs": self.pairs}
        return files.to_bytes(header, {**arrays, "answers": self.answers, "earlier": self.earlier})

    @classmethod
    def from_bytes(cls, content: bytes, subject: str) -> Self:
        with lasting_tensors():
            header, arrays = files.from_bytes(content, subject)
            # Files before version 4 are all of one label a row.
            kind, answers = header.get("kind", "one label"), arrays.get("answers")
            if (kind, answers is not None) != (cls.design_kind.kind, cls.is_answered):
                name = "AuditPlan" if answers is None else "Audit"
                opener = name if kind == "one label" else f"multilabel.{name}"
                raise ValueError(f"{subject} holds an {name}. Open it with `{opener}.load`.")
            with files.reading(subject):
                design: Any = cls.design_kind.loaded(header, arrays)
        return cls(design, answers, arrays.get("earlier"), tuple(header.get("pairs", (0, 0))))

    def pack(self) -> State:
        return {"file": self.to_bytes()}

    def unpack(self, state: State) -> None:
        vars(self).update(vars(self.from_bytes(state["file"], "The pickle")))

    def __repr__(self) -> str:
        sizes = f"rows={self.design.sample.total}, checks={len(self.rows)}"
        return f"{type(self).__name__}(num_classes={self.num_classes}, {sizes})"
