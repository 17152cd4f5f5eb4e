"""A plain description of a score, to tell whether a threshold from elsewhere suits a layer."""

import functools
import json
from typing import Any

from ..scores import SCORES, Custom, Score


def _describe(function: Any) -> dict[str, Any]:
    """A callable's name and plain settings. Its code cannot be compared."""
    if isinstance(function, functools.partial):
        name = _describe(function.func)["name"]
        settings = {**{str(i): value for i, value in enumerate(function.args)}, **function.keywords}
    else:
        name = getattr(function, "__name__", type(function).__name__)
        settings = getattr(function, "__dict__", {})
    plain = {
        key: value
        for key, value in settings.items()
        if isinstance(value, bool | int | float | str) and key != "training"
    }
    return {"name": name, "settings": plain}


def describe_score(score: Score) -> dict[str, Any]:
    """The score as JSON values."""
    return (
        {"callable": _describe(score.function)} if isinstance(score, Custom) else _describe(score)
    )


def scoring_text(score: Score, learnt: bool = False) -> str:
    """What ``Calibration.scoring`` holds."""
    return json.dumps(describe_score(score), sort_keys=True) + " after a learnt correction" * learnt


def rebuild_score(described: dict[str, Any]) -> Score:
    """The built-in score with this description."""
    for score in SCORES.values():
        if type(score).__name__ == described.get("name"):
            return type(score)(**described["settings"])
    name = described.get("callable", described)["name"]
    raise ValueError(
        f"The state's score is the callable {name!r}, which cannot be saved. Pass it as `score=`."
    )
