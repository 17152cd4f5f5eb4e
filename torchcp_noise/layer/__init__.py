"""The post-hoc layer, its predictions and its saved form."""

from .module import ConformalLayer

__all__ = ["ConformalLayer"]
