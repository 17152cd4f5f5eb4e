"""The library's warnings."""

import contextlib
import inspect
import os
import warnings

import torch


class SmallSampleWarning(UserWarning):
    """There are too few rows for what was asked, so the answer is the cautious one.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=tn.SmallSampleWarning):
        ...     tn.ConformalLayer(noise).calibrate(logits[:5], noisy_labels[:5]).threshold
        tensor(inf)
    """


class NoiseMismatchWarning(UserWarning):
    """The data contradict the noise model, so the coverage guarantee may not hold.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=tn.NoiseMismatchWarning):
        ...     calibration = tn.ConformalLayer(noise).calibrate(logits, noisy_labels)
    """


_PACKAGES = (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(torch.__file__))
_INTERNAL = (*(path + os.sep for path in _PACKAGES), contextlib.__file__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
