"""Several checkers' answers to a row become one."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

from ...inputs.warnings import warn

Answer = TypeVar("Answer", bound=Hashable)

_MOST_LISTED = 300


class Settled(NamedTuple, Generic[Answer]):
    """The answer for each row that has one, or None for a tie.

    ``pairs`` counts the pairs of answers to one row: those that agree, and all of them.
    """

    answers: dict[int, Answer | None]
    pairs: tuple[int, int] = (0, 0)


def settle(ballots: Mapping[int, Mapping[Answer, float]]) -> Settled[Answer]:
    """From each row's votes for each answer. The commonest wins, and a tie is no answer."""
    answers: dict[int, Answer | None] = {}
    agreeing = pairs = 0.0
    for row, votes in ballots.items():
        if votes:
            most, total = max(votes.values()), sum(votes.values())
            best, *tied = (answer for answer, count in votes.items() if count == most)
            answers[row] = None if tied else best
            # Shares of votes, unlike counts, do not tell how many pairs there were.
            if all(float(count).is_integer() for count in votes.values()):
                agreeing += sum(count * (count - 1) / 2 for count in votes.values())
                pairs += total * (total - 1) / 2
    if ties := sorted(row for row, answer in answers.items() if answer is None):
        rows = ", ".join(map(str, ties[:_MOST_LISTED])) + ", ..." * (len(ties) > _MOST_LISTED)
        warn(
            f"The checkers are tied on {len(ties):,} rows, which therefore have no answer: {rows}. "
            "Have one more checker answer those."
        )
    return Settled(answers, (int(agreeing), int(pairs)))


def of_checkers(checkers: Iterable[Mapping[int, Answer]]) -> Settled[Answer]:
    """``settle``, from each checker's answers by row."""
    ballots: dict[int, Counter[Answer]] = {}
    for answers in checkers:
        for row, answer in answers.items():
            ballots.setdefault(row, Counter())[answer] += 1
    return settle(ballots)
