"""The answer "none of these": a checker's way to say that the true label is outside the classes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import as_cells, factorize
from .names import Names
from .tables import folded, parse_number

NONE_OF_THESE = -101
"""The answer that no class is true. It is a negative integer, so a tensor of labels can hold it."""

_WORDS = {"none of these", "none of these classes"}


def means_no_class(answer: Any) -> bool:
    """Whether a value that is none of the classes is this answer, in words or as the constant."""
    if isinstance(answer, str):
        return folded(answer).strip("()") in _WORDS or parse_number(answer) == NONE_OF_THESE
    return bool(answer == NONE_OF_THESE)


def split_off(answers: Any, classes: Names | None, ignore_index: int) -> tuple[Any, Tensor]:
    """Labels of any shape with ``ignore_index`` in place of this answer, and the mask of where."""
    taken = (*(classes or ()), ignore_index)
    if isinstance(answers, Tensor):
        # In an unsigned type, the constant would wrap around to a class.
        possible = answers.is_signed() and NONE_OF_THESE not in taken
        if not possible or not (mask := answers == NONE_OF_THESE).any():
            return answers, torch.zeros_like(answers, dtype=torch.bool)
        return answers.double().masked_fill(mask, ignore_index), mask
    distinct, codes = factorize(cells := as_cells(answers, "true_labels"))
    found = np.array([x not in taken and means_no_class(x) for x in distinct], bool)[codes.numpy()]
    if found.any():
        answers = np.where(found, ignore_index, cells.astype(object))
    return answers, torch.from_numpy(np.asarray(found))
