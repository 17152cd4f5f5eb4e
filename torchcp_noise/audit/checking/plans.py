"""What every plan can do to get its rows checked, be it for one label a row or for several tags."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...inputs.types import ArrayLike, Table
from .. import files
from ..files import PathLike
from ..record import Kind, Record
from . import blank, page
from .parts import PlanId, assignment
from .placing import StrayRowError
from .wording import Wording
from .worksheet import Expected, Sheet, read_paths


class Plan(Record[Kind]):
    """The rows to check, and the page and the worksheet in which people answer.

    Neither shows a guess or a weak label, which would sway the checker. These options recur:
        columns: a frame, or a mapping from a heading to a value for each of all the rows.
        part: ``(i, k)`` writes only the rows of the i-th of k checkers, counting from 1.
        overlap: the share of all the rows that goes to every checker. Give all parts the same.
    """

    is_answered = False

    def wording(self) -> Wording:
        """How this plan's answers are written in a cell."""
        return Wording(self.design.reader)

    def write_page(
        self,
        path: PathLike,
        columns: Mapping[str, ArrayLike] | Table | None = None,
        *,
        images: Any = None,
        instructions: str | None = None,
        part: tuple[int, int] | None = None,
        overlap: float = 0.0,
    ) -> None:
        """Write one HTML file in which a checker answers, with no server and no network.

        Its "Download answers" gives a CSV for ``read_worksheet``.

        Args:
            path: the file.
            images: gives an image for a row's index: paths, PIL images, tensors, arrays, or a
                dataset whose items start with one. Only the rows to check are read.
            instructions: plain text that stands above every row.

        Examples:
            >>> plan = tn.plan_audit(logits, weak_labels, budget=300)
            >>> texts = {"text": [f"Text {row}" for row in range(3000)]}
            >>> for checker in (1, 2):
            ...     plan.write_page(f"check-{checker}.html", texts, part=(checker, 2), overlap=0.1)
        """
        wording, asked = self.wording(), assignment(self.design, self.asked_rows, part, overlap)
        page.write(self.design, wording, asked, Path(path), columns, images, instructions)

    def write_worksheet(
        self,
        path: PathLike,
        columns: Mapping[str, ArrayLike] | Table | None = None,
        *,
        part: tuple[int, int] | None = None,
        overlap: float = 0.0,
    ) -> None:
        """Write a table with ``row``, your columns, a ``label`` to fill in, and the plan's id.

        A file that has answers in it is never overwritten.

        Args:
            path: a CSV file, or an .xlsx workbook with a drop-down list of the classes.

        Examples:
            >>> plan = tn.plan_audit(logits, weak_labels, budget=300)
            >>> plan.write_worksheet("check.csv", {"file": [f"{row}.png" for row in range(3000)]})
        """
        wording, asked = self.wording(), assignment(self.design, self.asked_rows, part, overlap)
        blank.write(self.design, wording, asked, Path(path), columns)

    @property
    def asked_rows(self) -> list[int]:
        """``rows``, as a list."""
        return self.design.sample.rows if self.earlier is None else self.rows.tolist()

    @property
    def earlier_rows(self) -> list[int]:
        """The rows that an earlier round has answered."""
        return sorted(set(self.design.sample.rows) - set(self.asked_rows))

    def read_sheets(
        self, paths: PathLike | Sequence[PathLike], encoding: str | None, label: str
    ) -> list[Sheet]:
        """The checkers' files, once they are known to be this plan's, and whole."""
        rows, sheets, paths = self.asked_rows, [], read_paths(paths)
        expected = Expected(PlanId.of(self.design, rows), rows, self.earlier_rows, self.wording())
        for path in paths:
            try:
                sheets.append(expected.sheet(path, encoding, label, len(paths) > 1))
            except StrayRowError as error:
                remedy = self._other_plan(error.rows, path.parent)
                raise ValueError(f"{path}: {error} {remedy}") from None
            except ValueError as error:
                raise ValueError(f"{path}: {error}.") from None
        expected.check_complete(sheets)
        return sheets

    @contextmanager
    def naming_other_plans(self) -> Iterator[None]:
        """If answers in the block are for other rows, say which saved plan has those."""
        try:
            yield
        except StrayRowError as error:
            raise ValueError(f"{error} {self._other_plan(error.rows, Path())}") from None

    def _other_plan(self, rows: set[int], folder: Path) -> str:
        for path, arrays in files.kept_in({folder.absolute(), *self.folders}):
            if rows and rows <= set(arrays["rows"].tolist()):
                kind = "Audit" if "answers" in arrays else "AuditPlan"
                return f"The rows fit {path}, which `save` kept. Open that with `{kind}.load`."
        return "If another plan asked for them, open that one with `AuditPlan.load`."
