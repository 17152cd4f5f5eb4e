"""Which rows go to which checker, and the id by which their files are known again."""

import hashlib
import re
from typing import Any, NamedTuple

import torch

from ...devices.backend import CPU
from ...inputs.arguments import integer, number
from ..record import Planned

# The heading of the column that holds the id. Underscores are added if a user's column has it.
ID = "plan_id"
# The first code stands for the rows that were planned on, and the second for those to check.
_ID = re.compile(r"plan-([0-9a-f]{6})([0-9a-f]{4})(?:-part-(\d+)-of-(\d+))?")


class PlanId(NamedTuple):
    """What a sheet or a page's download says of where it came from.

    Attributes:
        data: a code that all rounds of one audit share.
        round: a code for the rows to check.
        part: ``(i, k)`` for the i-th of k checkers.
    """

    data: str
    round: str
    part: tuple[int, int] = (1, 1)

    @classmethod
    def of(cls, design: Planned, rows: list[int]) -> "PlanId":
        drawn = repr(design.sample.level_offset).encode() + design.fingerprint()
        data, own = (hashlib.sha256(x).hexdigest() for x in (drawn, repr(rows).encode()))
        return cls(data[:6], own[:4])

    @classmethod
    def parsed(cls, cell: str) -> "PlanId | None":
        if not (match := _ID.fullmatch(cell.strip().lower())):
            return None
        return cls(match[1], match[2], (int(match[3] or 1), int(match[4] or 1)))

    def __str__(self) -> str:
        place, count = self.part
        return f"plan-{self.data}{self.round}" + f"-part-{place}-of-{count}" * (count > 1)


class Assignment(NamedTuple):
    """The ascending rows that one checker is asked about."""

    rows: list[int]
    id: PlanId


def assignment(design: Planned, rows: list[int], part: Any, overlap: Any) -> Assignment:
    """From a user's ``part`` and ``overlap``. The same plan always gives the same split."""
    overlap, whole = number(overlap, "overlap", 0, 1, "[]"), PlanId.of(design, rows)
    if part is None:
        if overlap:
            raise ValueError("`overlap` is shared among checkers. Pass `part=(i, k)` with it.")
        return Assignment(rows, whole)
    if not isinstance(part, tuple | list) or len(part) != 2:
        raise ValueError(f"`part` is {part!r}. Pass (i, k) for the i-th of k checkers, from 1.")
    place, count = (integer(x, "Each number in `part`", 1) for x in part)
    if place > count:
        raise ValueError(
            f"`part` is {part!r}, but there are {count} checkers. Pass (i, k), from 1."
        )
    # A random order keeps any trend along the rows from falling to one checker.
    generator = torch.Generator(CPU).manual_seed(int(whole.data + whole.round, 16))
    order = [rows[i] for i in torch.randperm(len(rows), generator=generator, device=CPU).tolist()]
    shared = max(round(overlap * len(rows)), overlap > 0)
    own = sorted(order[:shared] + order[shared:][place - 1 :: count])
    if rows and not own:
        raise ValueError(f"The plan has {len(rows)} rows for {count} checkers. Use fewer checkers.")
    return Assignment(own, whole._replace(part=(place, count)))
