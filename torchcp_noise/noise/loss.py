"""Training on noisy labels whose transition matrix T is known."""

import math
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import nll_loss

from ..devices import backend
from ..devices.backend import CPU, lasting_tensors
from ..devices.torch_private import FixedModule
from ..inputs.arguments import choice, integer
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.pickling import State, Versioned, exported
from .mixing import at_least_float32, mix_by_matrix, mix_uniformly
from .model import NoiseModel, check_noise


@exported
class NoisyCrossEntropy(Versioned, FixedModule):
    """The cross-entropy of noisy labels, for a network that should predict the clean ones.

    It multiplies the network's probabilities by T, and takes the cross-entropy of the result. This
    is known as forward correction (Patrini et al., 2017). With no noise it is
    ``nn.CrossEntropyLoss``, and it is called in the same way.

    Args:
        noise: how the labels were corrupted. The logits' columns follow the order of its classes.
        ignore_index: rows with this label add nothing to the loss, and do not count in the mean.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.

    Examples:
        >>> loss = tn.NoisyCrossEntropy(tn.NoiseModel.randomized_response(2, 0.2))
        >>> round(float(loss(torch.tensor([[50.0, 0.0]]), torch.tensor([1]))), 3)  # −log 0.1
        2.303
    """

    def __init__(
        self,
        noise: NoiseModel,
        *,
        ignore_index: int = IGNORE_INDEX,
        reduction: Literal["mean", "sum", "none"] = "mean",
    ) -> None:
        super().__init__()
        self._noise = check_noise(noise)
        self.ignore_index = integer(ignore_index, "ignore_index", -(1 << 63))
        self.reduction = choice(reduction, "reduction", ("mean", "sum", "none"))
        self.move_to(CPU)

    @property
    def noise(self) -> NoiseModel:
        """The noise model that the loss was made with."""
        return self._noise

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        """The loss, in at least float32.

        Args:
            input: ``[K]``, ``[n, K]`` or ``[n, K, ...]`` logits of the clean label.
            target: noisy class indices, shaped like ``input`` without its class axis. Or shares of
                each noisy label, as floats shaped like ``input``.
        """
        axis, size = min(1, input.ndim - 1), self._noise.num_classes
        if input.ndim == 0 or input.shape[axis] != size:
            raise ValueError(
                f"The logits have shape {list(input.shape)}, but the noise model has {size} "
                "classes. Put the classes on axis 1, as for nn.CrossEntropyLoss."
            )
        with backend.without_autocast(input.device):
            clean = at_least_float32(input).log_softmax(axis).movedim(axis, -1)
            noisy = self._mix(clean).movedim(-1, axis)
        if not target.is_floating_point():
            return nll_loss(
                noisy, target.long(), ignore_index=self.ignore_index, reduction=self.reduction
            )
        if target.shape != input.shape:
            raise ValueError(
                f"`target` holds floats of shape {list(target.shape)}. Pass class indices as "
                f"integers, or shares of each class in the logits' shape {list(input.shape)}."
            )
        losses = -(noisy.masked_fill(target == 0, 0) * target).sum(axis)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()

    def _mix(self, clean: Tensor) -> Tensor:
        if self._log_matrix is not None:
            return mix_by_matrix(clean, backend.deliver(self._log_matrix, clean.device))
        if (epsilon := self._epsilon) == 0:
            return clean
        logs = math.log1p(-epsilon), math.log(epsilon / self._noise.num_classes)
        return mix_uniformly(clean, backend.scalar(logs[0], clean), backend.scalar(logs[1], clean))

    def extra_repr(self) -> str:
        return f"{self._noise}, ignore_index={self.ignore_index}, reduction={self.reduction!r}"

    def held_on(self) -> torch.device:
        return self._device

    @lasting_tensors()
    def move_to(self, device: torch.device) -> None:
        rate = self._noise.redraw_rate
        self._device, self._epsilon, self._log_matrix = device, rate or 0.0, None
        if rate is None:
            self._log_matrix = backend.deliver(self._noise.matrix.detach().log(), device)

    def pack(self) -> State:
        return {**nn.Module.__getstate__(self), "_log_matrix": None, "_device": CPU}

    def unpack(self, state: State) -> None:
        nn.Module.__setstate__(self, state)
        self.move_to(CPU)
