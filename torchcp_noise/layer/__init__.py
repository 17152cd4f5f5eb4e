"""The post-hoc layer, its streams, fitting from a loader, and its saved form."""

from .module import ConformalLayer

__all__ = ["ConformalLayer"]
