"""Learnable transition matrices T(Φ) (Appendix B.8)."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from ..devices.backend import has_float64, wide_device, without_autocast
from ..inputs.arguments import integer, number
from .checks import check_dense_size
from .mixing import at_least_float32, mix_by_matrix, mix_uniformly, mixing_dtype
from .model import NoiseModel

# A cell of T that the EM update finds empty keeps this share, so that it can grow back.
_FLOOR = 1e-7


class Contamination(nn.Module):
    """Maps clean log-probabilities to noisy ones. Keep weight decay off its parameters.

    Weight decay pulls T towards more noise, and an overstated T loses coverage.
    """

    has_em_update = True

    def __init__(self, num_classes: int, epsilon: float) -> None:
        super().__init__()
        self.num_classes = integer(num_classes, "num_classes", 2)
        self._start = number(epsilon, "epsilon", 0, 1, "()")

    def forward(self, log_probabilities: Tensor) -> Tensor:
        """``[..., K]`` clean log-probabilities to noisy ones, in at least float32."""
        self.check_width(log_probabilities)
        with without_autocast(log_probabilities.device):
            return self._mix(at_least_float32(log_probabilities))

    def check_width(self, outputs: Tensor) -> None:
        """Refuse a backbone's outputs if they have another number of classes."""
        if outputs.shape[-1] != self.num_classes:
            raise ValueError(
                f"Got {outputs.shape[-1]} classes on the last axis, but the contamination layer "
                f"has {self.num_classes}. Check the backbone's last layer."
            )

    def penalty(self) -> Tensor:
        """The term to add to the loss. It is zero but for ``LogDetContamination``."""
        return at_least_float32(next(self.parameters())).new_zeros(())

    def noise_model(self) -> NoiseModel:
        """The current estimate. One that is singular or badly conditioned is an error."""
        remedy = "Regularize it with `logdet=0.1` or more, or add clean rows of the rare classes."
        weight = next(self.parameters()).detach()
        weight = weight.to(wide_device(weight.device)).double()
        noise = NoiseModel.from_estimate(self._estimate(weight), self.num_classes, remedy)
        noise.needs_cap = True
        return noise

    def current_epsilon(self) -> Tensor:
        """The ε of randomized response with the same mean diagonal."""
        return (
            (1 - at_least_float32(self.kept().detach()).mean())
            * self.num_classes
            / (self.num_classes - 1)
        )

    def log_chances(self, labels: Tensor) -> Tensor:
        """``[n, K]`` log-chances of ``[n]`` noisy labels under each clean one."""
        raise NotImplementedError

    def kept(self) -> Tensor:
        """The ``[K]`` diagonal of T."""
        raise NotImplementedError

    def expected_counts(self, log_probabilities: Tensor, labels: Tensor) -> Tensor:
        """The E step for ``[n, K]`` clean log-probabilities and ``[n]`` noisy labels.

        The results of several batches add up to what ``maximize`` takes.
        """
        with torch.no_grad():
            counts = self._counts(at_least_float32(log_probabilities), labels)
        return counts.double() if has_float64(counts.device) else counts

    def maximize(self, counts: Tensor) -> None:
        """The M step: set Φ, in closed form, from summed ``expected_counts``."""
        raise NotImplementedError

    def _mix(self, log_probabilities: Tensor) -> Tensor:
        raise NotImplementedError

    def _estimate(self, weight: Tensor) -> Tensor:
        raise NotImplementedError

    def _counts(self, log_probabilities: Tensor, labels: Tensor) -> Tensor:
        raise NotImplementedError


class RandomizedResponseContamination(Contamination):
    """Randomized response with the one parameter ``epsilon = sigmoid(logit)``.

    Args:
        num_classes: K.
        epsilon: the value to start from.

    Examples:
        >>> tn.RandomizedResponseContamination(4)(logits).shape
        torch.Size([3000, 4])
    """

    def __init__(self, num_classes: int, *, epsilon: float = 0.05) -> None:
        super().__init__(num_classes, epsilon)
        self.logit = nn.Parameter(torch.tensor(math.log(self._start / (1 - self._start))))

    def _mix(self, log_probabilities: Tensor) -> Tensor:
        logit = self.logit.to(log_probabilities.dtype)
        redrawn = logsigmoid(logit) - math.log(self.num_classes)
        return mix_uniformly(log_probabilities, logsigmoid(-logit), redrawn)

    def log_chances(self, labels: Tensor) -> Tensor:
        redrawn = logsigmoid(self.logit) - math.log(self.num_classes)
        same = labels[:, None] == torch.arange(self.num_classes, device=labels.device)
        return torch.where(same, torch.logaddexp(logsigmoid(-self.logit), redrawn), redrawn)

    def kept(self) -> Tensor:
        return (1 - self.logit.sigmoid() * (1 - 1 / self.num_classes)).expand(self.num_classes)

    def _estimate(self, weight: Tensor) -> Tensor:
        return weight.sigmoid()

    def _counts(self, log_probabilities: Tensor, labels: Tensor) -> Tensor:
        own = log_probabilities.gather(1, labels[:, None])[:, 0]
        log_odds = self.logit - math.log(self.num_classes) - own
        return torch.stack([log_odds.sigmoid().sum(), (-log_odds).sigmoid().sum()])

    def maximize(self, counts: Tensor) -> None:
        redrawn, kept = counts + _FLOOR * counts.sum()
        self.logit.data.copy_((redrawn / kept).log())


class SoftmaxContamination(Contamination):
    """Any transition matrix: each column of T is the softmax of a column of ``logits``.

    Args:
        num_classes: K.
        epsilon: T starts as randomized response with this ε.

    Examples:
        >>> tn.SoftmaxContamination(4)(logits).shape
        torch.Size([3000, 4])
    """

    def __init__(self, num_classes: int, *, epsilon: float = 0.05) -> None:
        super().__init__(num_classes, epsilon)
        check_dense_size(self.num_classes)
        start = NoiseModel.randomized_response(self.num_classes, self._start).matrix.log()
        self.logits = nn.Parameter(torch.empty(start.shape).copy_(start))

    def _mix(self, log_probabilities: Tensor) -> Tensor:
        log_matrix = self.logits.to(mixing_dtype(log_probabilities)).log_softmax(0)
        return mix_by_matrix(log_probabilities, log_matrix)

    def log_chances(self, labels: Tensor) -> Tensor:
        return self.logits.log_softmax(0)[labels]

    def kept(self) -> Tensor:
        return self.logits.softmax(0).diagonal()

    def _estimate(self, weight: Tensor) -> Tensor:
        return weight.softmax(0)

    def _counts(self, log_probabilities: Tensor, labels: Tensor) -> Tensor:
        log_matrix = self.logits.to(log_probabilities.dtype).log_softmax(0)
        posterior = (log_probabilities + log_matrix[labels]).softmax(1)
        return torch.zeros_like(log_matrix).index_add_(0, labels, posterior)

    def maximize(self, counts: Tensor) -> None:
        # As in `from_pairs`: one pseudo-count on the diagonal keeps an unseen class noiseless.
        counts = counts + torch.diag(counts.new_ones(self.num_classes))
        self.logits.data.copy_((counts / counts.sum(0)).clamp(min=_FLOOR).log())


class LogDetContamination(SoftmaxContamination):
    """``SoftmaxContamination`` whose ``penalty()``, −γ log |det T|, keeps T invertible.

    Args:
        num_classes: K.
        gamma: the weight γ of the penalty.
        epsilon: T starts as randomized response with this ε.

    Examples:
        >>> tn.LogDetContamination(4)(logits).shape
        torch.Size([3000, 4])
    """

    has_em_update = False

    def __init__(self, num_classes: int, gamma: float = 0.1, *, epsilon: float = 0.05) -> None:
        super().__init__(num_classes, epsilon=epsilon)
        self.gamma = number(gamma, "gamma", 0, math.inf, "[)")

    def penalty(self) -> Tensor:
        device = self.logits.device
        with without_autocast(device):
            # MPS has no backward pass for slogdet.
            matrix = at_least_float32(self.logits).softmax(0).to(wide_device(device))
            log_det: Tensor = torch.linalg.slogdet(matrix).logabsdet
        return -self.gamma * log_det.to(device)

    def maximize(self, counts: Tensor) -> None:
        raise ValueError("The log-det penalty has no closed-form update. Take gradient steps.")
