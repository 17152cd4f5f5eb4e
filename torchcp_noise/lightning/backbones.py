"""The small networks that ``estimate_noise`` trains on features."""

from itertools import pairwise

from torch import Tensor, nn

# Lets the linear path learn faster than the perceptron beside it.
_LINEAR_GAIN = 3.0


def _perceptron(*widths: int) -> nn.Sequential:
    layers = [m for pair in pairwise(widths) for m in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


class _Shortcut(nn.Module):
    """A linear map, plus a perceptron if there are hidden widths.

    A perceptron alone can flatten its logits between two classes, and so absorb their label noise.
    The linear path keeps the logits growing away from the boundary.
    """

    def __init__(self, features: int, hidden: tuple[int, ...], classes: int) -> None:
        super().__init__()
        self.linear = nn.Linear(features, classes)
        nn.init.zeros_(self.linear.weight)
        self.perceptron = _perceptron(features, *hidden, classes) if hidden else None

    def forward(self, inputs: Tensor) -> Tensor:
        logits: Tensor = _LINEAR_GAIN * self.linear(inputs)
        return logits if self.perceptron is None else logits + self.perceptron(inputs)


def make_backbone(features: int, classes: int, hidden: bool, paper: bool) -> nn.Module:
    """The paper's network, or the default one, which widens with the number of classes."""
    if paper:
        return _perceptron(features, *(16, 8) * hidden, classes)
    return _Shortcut(features, (max(16, 4 * classes), max(8, 2 * classes)) * hidden, classes)
