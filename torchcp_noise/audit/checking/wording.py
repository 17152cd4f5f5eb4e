"""How an answer is written in a cell, and read back from one."""

import itertools
import re
from collections import defaultdict
from typing import Any

from ...inputs import tables
from ...inputs.arrays import IGNORE_INDEX
from ...inputs.labels import LabelReader
from ...inputs.names import listed, nearest
from ...inputs.no_class import NONE_OF_THESE, means_no_class
from ...inputs.tags import BETWEEN_TAGS, NO_TAGS
from . import workbook

_UNSURE = re.compile(r"\?+|unsure|unknown|can't tell")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d\d?[-. ]+{_MONTH}|{_MONTH}[-. ]+\d\d?|\d\d?:\d\d:\d\d).*"
)


class Wording:
    """The words for a plan's answers. A class always wins over a word with another meaning.

    Args:
        reader: the classes.
        several: whether a row takes several tags, and not one label.
    """

    def __init__(self, reader: LabelReader, several: bool = False) -> None:
        self.reader, self.several = reader, several
        # What checkers call the classes, in the order of the outputs' columns.
        self.classes = reader.class_names
        self.find = tables.class_finder(self.classes)
        self._find_answer = tables.class_finder(reader.naming.classes or range(reader.num_classes))

    def _free(self, word: str, before: str, after: str) -> str:
        """The word, with as many marks around it as it takes to differ from every class."""
        taken = {tables.folded(str(name)) for name in self.classes}
        words = (before * count + word + after * count for count in itertools.count())
        return next(word for word in words if word not in taken)

    @property
    def unsure(self) -> str:
        """The cell for "can't tell"."""
        return self._free("?", "", "?")

    @property
    def none(self) -> str:
        """The cell for "none of these", or for "no tags"."""
        return self._free(NO_TAGS if self.several else "none of these", "(", ")")

    def check_readable(self, in_workbook: bool = False) -> None:
        """Refuse classes that would not come back from a cell as themselves."""

        def returned(name: Any) -> str:
            if in_workbook:
                return workbook.as_stored(str(name)).strip()
            cell = tables.as_csv_text(name).replace("\r\n", "\n").replace("\r", "\n")
            return cell.strip()

        lost = [
            name
            for index, name in enumerate(self.classes)
            if not (cell := returned(name))
            or self.find(cell) != index
            or (self.several and BETWEEN_TAGS in cell)
        ]
        if lost:
            raise ValueError(
                f"The classes {listed(lost)} cannot be told apart from others, or from an empty "
                "answer, once they are written in a table. Plan with `classes` that differ in "
                f"more than spaces and quotes{f', and hold no {BETWEEN_TAGS}' * self.several}."
            )

    def collision(self) -> str | None:
        """What to say of any classes that a spreadsheet cannot tell apart in a CSV."""
        by_number = defaultdict(list)
        for name in self.classes:
            by_number[tables.parse_number(str(name))].append(name)
        alike = [
            x for key, names in by_number.items() if key is not None and names[1:] for x in names
        ]
        if not alike:
            return None
        return (
            f"The classes {listed(alike)} include equal numbers. A spreadsheet that saves a CSV "
            "rewrites them, and so turns one class into another."
        )

    def label(self, cell: str) -> int:
        """The class index in a cell, or ``NONE_OF_THESE``, or ``IGNORE_INDEX`` for no answer."""
        if cell and (index := self._find_answer(cell)) is not None:
            return index
        if self._is_open(cell):
            return IGNORE_INDEX
        if means_no_class(cell):
            return NONE_OF_THESE
        raise ValueError(self._unknown(cell))

    def tags(self, cell: str) -> frozenset[int] | None:
        """The class indices in a cell, or None for no answer."""
        if cell and (index := self.find(cell)) is not None:
            return frozenset([index])
        if tables.folded(cell).strip("()") == NO_TAGS or means_no_class(cell):
            return frozenset()
        if self._is_open(cell):
            return None
        found = set()
        for piece in cell.split(BETWEEN_TAGS):
            # People also type commas, which a class's name may hold as well.
            words = [piece] if self.find(piece) is not None else re.split("[,;\n]", piece)
            for word in filter(None, map(str.strip, words)):
                if (index := self.find(word)) is None:
                    raise ValueError(self._unknown(word))
                found.add(index)
        return frozenset(found) or None

    def _is_open(self, cell: str) -> bool:
        skipped = tables.parse_number(cell) == self.reader.ignore_index
        return skipped or tables.is_missing(cell) or bool(_UNSURE.fullmatch(tables.folded(cell)))

    def _unknown(self, label: str) -> str:
        if "\ufffd" in label:
            remedy = "Save the sheet as 'CSV UTF-8', or pass `encoding=`"
            return f"the label {label!r} is not UTF-8. {remedy}"
        if _DATE.fullmatch(tables.folded(label)):
            remedy = (
                "A spreadsheet has turned what was typed into a date. Format the column as text "
                "and type it again, or use an .xlsx worksheet"
            )
        elif tables.parse_number(label) is not None:
            remedy = "Type one of them"
        elif self.reader.naming.columns is None:
            remedy = "Type the class's number, or pass the numbers to `complete`"
        else:
            remedy = f"The nearest is {nearest(label[:200], self.classes)!r}"
        return (
            f"the label {label!r:.200} is none of the classes ({listed(self.classes)}). {remedy}. "
            f"If no class fits, type {self.none!r}"
        )
