"""Other libraries, for comparison: ``pip install --no-deps torchcp && pip install mapie``.

Each function takes logits, labels and a score's name. It returns calls that calibrate and predict,
and raises ImportError if the library is not installed.
"""

import importlib
import importlib.util
import sys
import types
from collections.abc import Callable

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import Tensor, from_numpy

Calls = tuple[Callable[[], object], Callable[[], object]]


def torchcp_module(name: str) -> types.ModuleType:
    """A part of TorchCP's classification code, without the dependencies of its other parts."""
    if "torchcp" not in sys.modules:
        spec = importlib.util.find_spec("torchcp")
        if spec is None:
            raise ImportError("torchcp is not installed")
        for package, folder in (("torchcp", ""), ("torchcp.classification", "/classification")):
            sys.modules[package] = types.ModuleType(package)
            sys.modules[package].__path__ = [spec.submodule_search_locations[0] + folder]
    return importlib.import_module(f"torchcp.classification.{name}")


def torchcp(logits: Tensor, labels: Tensor, score: str) -> Calls:
    function = getattr(torchcp_module("score"), score.upper())()
    predictor = torchcp_module("predictor.split").SplitPredictor(function, device=logits.device)
    return (
        lambda: predictor.calculate_threshold(logits, labels, 0.1),
        lambda: predictor.predict_with_logits(logits),
    )


class _Softmax(ClassifierMixin, BaseEstimator):
    """A fitted classifier whose features are its logits."""

    def fit(self, logits: np.ndarray, labels: object = None) -> "_Softmax":
        self.classes_, self.n_features_in_ = np.arange(logits.shape[1]), logits.shape[1]
        return self

    def predict_proba(self, logits: np.ndarray) -> np.ndarray:
        return from_numpy(logits).softmax(1).numpy()

    def predict(self, logits: np.ndarray) -> np.ndarray:
        return logits.argmax(1)


def mapie(logits: Tensor, labels: Tensor, score: str) -> Calls:
    from mapie.classification import SplitConformalClassifier

    features, targets, latest = logits.cpu().numpy(), labels.cpu().numpy(), {}
    options = {"include_last_label": "randomized"} if score == "aps" else None

    def calibrate() -> None:
        classifier = SplitConformalClassifier(_Softmax().fit(features), 0.9, score)
        latest["classifier"] = classifier.conformalize(features, targets)

    return calibrate, lambda: latest["classifier"].predict_set(
        features, conformity_score_params=options
    )
