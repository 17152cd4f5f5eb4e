"""The library's warnings."""

import contextlib
import inspect
import os
import warnings

import torch


class SmallSampleWarning(UserWarning):
    """There are too few rows for what was asked, so the answer is the cautious one."""


class NoiseMismatchWarning(UserWarning):
    """The data contradict the noise model, so the coverage guarantee may not hold."""


_PACKAGES = (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(torch.__file__))
_INTERNAL = (*(path + os.sep for path in _PACKAGES), contextlib.__file__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
