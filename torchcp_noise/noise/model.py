"""The noise model."""

import copy
import math
from dataclasses import fields
from typing import Any, Literal, Self

import torch
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from ..inputs.arguments import integer, number, random_source
from ..inputs.arrays import IGNORE_INDEX, first_true
from ..inputs.indices import class_indices
from ..inputs.labels import LabelReader, is_one_hot
from ..inputs.names import Names, Naming, is_unnamed, listed, read_classes
from ..inputs.pickling import State, Versioned, exported
from ..inputs.types import ArrayLike, Classes, Inputs, Labels, Outputs
from . import cap, checks, pairs
from .channel import Channel, Dense, RandomizedResponse


@exported
class NoiseModel(Versioned):
    """How labels are corrupted: ``matrix[k, l] = P(noisy = k | clean = l)``.

    Columns sum to one. A noise model is immutable, and serves data on any device.

    Args:
        matrix: ``[K, K]`` transition matrix T. Columns within 0.02 of one are renormalized. If it
            requires grad, the finite-sample correction is differentiable in it. A frame's labels
            name the classes, in any order.

    Examples:
        >>> tn.NoiseModel([[0.9, 0.2], [0.1, 0.8]]).matrix[1, 0].item()
        0.1
        >>> tn.NoiseModel.randomized_response(4, 0.2).corrupt(true_labels).shape
        torch.Size([3000])
    """

    channel: Channel
    _epsilon: float
    graph: Tensor | None = None
    naming: Naming = Naming()
    # Whether T was fitted along with a backbone, so that a calibration must cap it first.
    needs_cap: bool = False
    # What `estimate_noise` saw on held-out rows. It is not saved.
    history: Any = None

    def __init__(self, matrix: ArrayLike) -> None:
        with torch.inference_mode(False):
            matrix, names = checks.read_frame(matrix, "matrix")
            self._adopt(checks.read_transition(matrix))
        self.naming = Naming(names)

    def _adopt(self, matrix: Tensor) -> None:
        size = len(matrix)
        self._device = matrix.device
        self.graph = matrix if matrix.requires_grad else None
        matrix = matrix.detach()
        epsilon = float(matrix[1, 0]) * size
        if epsilon < 1 - 1e-9 and (matrix - _mixture(size, epsilon, matrix.device)).norm() < 1e-13:
            self.channel, self._epsilon = RandomizedResponse(size, epsilon), epsilon
            return
        remedy = "Merge those classes, or check the matrix."
        inverse = checks.invert(matrix, checks.MAX_CONDITION, "`matrix`", remedy)
        self.channel = Dense(matrix.T.contiguous(), inverse.T.contiguous())
        self._epsilon = (1 - float(matrix.diagonal().mean())) * size / (size - 1)

    @classmethod
    def randomized_response(cls, num_classes: int, epsilon: float) -> Self:
        """With chance ``epsilon``, the label is redrawn from all classes, its own included.

        So a share ε (1 − 1/K) of the labels is wrong.
        """
        model = cls.__new__(cls)
        model._epsilon, model._device = number(epsilon, "epsilon", 0, 1, "[)"), CPU
        model.channel = RandomizedResponse(integer(num_classes, "num_classes", 2), model._epsilon)
        return model

    @classmethod
    def label_privacy(cls, num_classes: int, privacy_budget: float) -> Self:
        """K-ary randomized response that is ``privacy_budget``-differentially private."""
        size = integer(num_classes, "num_classes", 2)
        odds = math.exp(-number(privacy_budget, "privacy_budget", 0, math.inf, "(]"))
        return cls.randomized_response(size, size * odds / (1 + (size - 1) * odds))

    @classmethod
    def block(cls, num_classes: int, epsilon: float, blocks: int) -> Self:
        """Randomized response within each of ``blocks`` equal runs of consecutive classes."""
        return cls._grouped(num_classes, epsilon, integer(blocks, "blocks", 1), 1.0)

    @classmethod
    def two_level(cls, num_classes: int, epsilon: float, nu: float) -> Self:
        """Between randomized response (``nu=0``) and two blocks (``nu=1``)."""
        return cls._grouped(num_classes, epsilon, 2, number(nu, "nu", 0, 1))

    @classmethod
    def _grouped(cls, num_classes: int, epsilon: float, groups: int, loyalty: float) -> Self:
        epsilon = number(epsilon, "epsilon", 0, 1, "[)")
        model = cls(
            _grouped_mixture(integer(num_classes, "num_classes", 2), epsilon, groups, loyalty)
        )
        model._epsilon = epsilon
        return model

    @classmethod
    def from_confusion(cls, counts: ArrayLike) -> Self:
        """From ``[K, K]`` counts whose rows are clean labels, as in scikit-learn."""
        counts, names = checks.read_frame(counts, "counts")
        counts = checks.read_square(counts, "counts")
        totals = counts.sum(1)
        row = first_true(totals == 0)
        if row is not None:
            raise ValueError(
                f"Row {row} of `counts` is empty, so nothing is known of clean class {row}. Put a "
                "1 on its diagonal to take it as noiseless, or use `NoiseModel.from_pairs`."
            )
        return cls(counts.T / totals).described_as(naming=Naming(names))

    @classmethod
    def from_pairs(
        cls,
        *,
        clean: Labels,
        noisy: Labels,
        num_classes: int | None = None,
        family: Literal["general", "randomized_response"] = "general",
        laplace: float | None = None,
        classes: Classes | None = None,
    ) -> Self:
        """Estimate T from examples whose noisy label has been verified (Section 6.1).

        Args:
            clean: ``[n]`` verified labels.
            noisy: ``[n]`` noisy labels of the same examples.
            num_classes: K, unless ``classes`` gives it.
            family: ``"general"`` or ``"randomized_response"``.
            laplace: the paper's pseudo-count λ, added to every cell. It invents noise, which costs
                coverage, so the default adds one pseudo-count to the diagonal alone.
            classes: the values that labels take, in the order of the outputs' columns.
        """
        reader = LabelReader.checked(num_classes, classes).following(clean, noisy)
        return cls.from_estimate(
            pairs.estimate(clean, noisy, reader, family, laplace),
            reader.num_classes,
            "Verify more pairs, try family='randomized_response', or use `estimate_noise` with "
            "`logdet=0.1`.",
        ).described_as(naming=reader.naming)

    @classmethod
    def from_estimate(cls, estimate: Tensor, num_classes: int, remedy: str) -> Self:
        """From an estimate of T, or a 0-dim estimate of ε, unless it is badly conditioned."""
        checks.check_estimate(estimate, num_classes, remedy)
        if estimate.ndim:
            return cls(estimate)
        return cls.randomized_response(num_classes, float(estimate))

    @property
    def num_classes(self) -> int:
        """K."""
        return self.channel.num_classes

    @property
    def classes(self) -> Names | None:
        """The names of T's rows and columns, from ``classes=`` or a frame, or None."""
        return (
            self.naming.declared_classes if is_unnamed(self.naming.columns) else self.naming.columns
        )

    @property
    def epsilon(self) -> float:
        """The model's own ε, or else that of randomized response with the same mean diagonal."""
        return self._epsilon

    @property
    def redraw_rate(self) -> float | None:
        """The ε of randomized response if T is exactly that, and otherwise None."""
        return self.channel.epsilon if isinstance(self.channel, RandomizedResponse) else None

    @property
    def matrix(self) -> Tensor:
        """A float64 copy of the ``[K, K]`` matrix T."""
        if self.graph is not None:
            return self.graph.clone()
        checks.check_dense_size(self.num_classes)
        return self.channel.matrix(self._device)

    @property
    def inverse(self) -> Tensor:
        """A float64 copy of the ``[K, K]`` matrix inverse W = T⁻¹. It may have negative entries."""
        if self.graph is not None:
            return self.graph.inverse()
        checks.check_dense_size(self.num_classes)
        classes = torch.arange(self.num_classes, device=self._device)
        return self.channel.weights(classes).T.contiguous()

    @property
    def inverse_by_noisy(self) -> Tensor:
        """The transpose of W without a graph: row l has the weights of a row with noisy label l."""
        return self.channel.by_noisy if isinstance(self.channel, Dense) else self.inverse.T.detach()

    def corrupt(self, labels: Labels, generator: torch.Generator | None = None) -> Tensor:
        """Draw a noisy label for each class index. The shape stays, and so does −100.

        One-hot ``[n, K]`` rows give ``[n]`` indices.
        """
        given, labels = labels, class_indices(labels, self.num_classes, IGNORE_INDEX)
        if labels.shape[1:] == (self.num_classes,) and is_one_hot(labels).all():
            labels = LabelReader(self.num_classes, Naming(self.classes)).read(given)
        return _corrupted(self.channel, labels, random_source(generator))

    def described_as(self, epsilon: float | None = None, naming: Naming | None = None) -> Self:
        """A copy with the ε or the names that T alone does not tell."""
        twin = copy.copy(self)
        twin._epsilon = self._epsilon if epsilon is None else epsilon
        twin.naming, twin.graph = naming or self.naming, self.graph
        return twin

    def capped(
        self,
        outputs: Outputs,
        labels: Labels,
        *,
        inputs: Inputs = "logits",
        classes: Classes | None = None,
        ignore_index: int = IGNORE_INDEX,
    ) -> "NoiseModel":
        """With no more noise in any class than the rows that the model is surest of show.

        An estimate can mistake classes that look alike for noise, and too much noise loses
        coverage. This guards against that, and is no theorem. It never adds noise.

        Args:
            outputs: ``[n, K]`` outputs on rows that the model did not train on. The calibration
                rows will do.
            labels: their noisy labels, or ``Votes``.
            inputs: ``"logits"`` or ``"probabilities"``.
            classes: the values that labels take, in the order of the outputs' columns.
            ignore_index: rows with this label are left out.
        """
        names = read_classes(classes, self.num_classes) or self.naming.declared_classes
        doubts, noisy, naming = cap.read_rows(
            outputs, labels, self.num_classes, names, inputs, ignore_index
        )
        if (order := self._order_in(naming)) is not None:
            own = torch.tensor(order, device=CPU).to(noisy.device)
            doubts, noisy = doubts._replace(classes=own[doubts.classes]), own[noisy]
        return self.capped_by(doubts, noisy)

    def capped_by(self, doubts: cap.Doubts, labels: Tensor) -> "NoiseModel":
        """``capped``, from checked rows whose classes are in this model's order."""
        shares = cap.borne_out(self.channel, doubts, labels).to(self._device)
        result = (self if (shares == 1).all() else self.scaled(shares)).described_as(
            naming=self.naming
        )
        result.needs_cap, result.history = False, self.history
        return result

    def scaled(self, share: float | Tensor) -> "NoiseModel":
        """With the error rates multiplied by a share of at most one, or each class's by its own."""
        if isinstance(self.channel, RandomizedResponse):
            epsilon = float(share) * self.channel.epsilon
            return NoiseModel.randomized_response(self.num_classes, epsilon)
        return NoiseModel(_mixture(self.num_classes, 0, self._device).lerp(self.matrix, share))

    def aligned(self, naming: Naming) -> "NoiseModel":
        """With its classes in the order of the outputs' columns."""
        order = self._order_in(naming)
        return self if order is None else self.permuted(order, naming)

    def permuted(self, order: list[int], naming: Naming) -> "NoiseModel":
        """With its class ``order[k]`` as class k, and with these names."""
        if isinstance(self.channel, RandomizedResponse):
            return self.described_as(naming=naming)
        result = NoiseModel(self.matrix[order][:, order]).described_as(self.epsilon, naming)
        result.needs_cap = self.needs_cap
        return result

    def _order_in(self, naming: Naming) -> list[int] | None:
        if isinstance(self.channel, RandomizedResponse):
            return None
        return checks.class_order(self.naming, naming, self.num_classes)

    def pack(self) -> State:
        # An autograd graph can be neither copied nor pickled.
        channel = {field.name: getattr(self.channel, field.name) for field in fields(self.channel)}
        state = {"channel": channel, "epsilon": self._epsilon, "device": self._device}
        return {**state, "naming": tuple(self.naming), "needs_cap": self.needs_cap}

    def unpack(self, state: State) -> None:
        kind = RandomizedResponse if "epsilon" in state["channel"] else Dense
        self.channel, self._epsilon = kind(**state["channel"]), state["epsilon"]
        self._device, self.naming = state["device"], Naming(*state["naming"])
        self.needs_cap = state.get("needs_cap", False)

    def __repr__(self) -> str:
        kind = ".randomized_response" if isinstance(self.channel, RandomizedResponse) else ""
        size = f"num_classes={self.num_classes}"
        names = f", classes=[{listed(self.classes)}]" if self.classes else ""
        return f"NoiseModel{kind}({size}, epsilon={self.epsilon:.4g}{names})"


def _corrupted(channel: Channel, labels: Tensor, generator: torch.Generator | None) -> Tensor:
    device = backend.wide_device(labels.device)
    flat = labels.flatten().to(device)
    if generator is None or backend.has_float64(generator.device):
        draws = backend.uniform(len(flat), generator, device, torch.float64)
    else:
        draws = backend.uniform(len(flat), generator, device).double()
    noisy = channel.to(device).sample(flat.clamp(min=0), draws)
    return torch.where(flat < 0, flat, noisy).reshape(labels.shape).to(labels.device)


def _mixture(size: int, epsilon: float, device: torch.device) -> Tensor:
    checks.check_dense_size(size)
    return RandomizedResponse(size, epsilon).matrix(device)


def _grouped_mixture(size: int, epsilon: float, groups: int, loyalty: float) -> Tensor:
    """A redrawn label stays in its group with chance ``loyalty``, and is otherwise uniform."""
    checks.check_dense_size(size)
    if size % groups:
        raise ValueError(
            f"{size} classes do not split into {groups} equal blocks. `num_classes` must be a "
            f"multiple of {groups}. For unequal blocks, pass the matrix to `NoiseModel`."
        )
    group = torch.arange(size, device=CPU) // (size // groups)
    within = (group[:, None] == group).double() * groups
    return _mixture(size, epsilon, CPU) + epsilon * loyalty / size * (within - 1)


def check_noise(noise: Any) -> NoiseModel:
    """``noise``, if it is a noise model."""
    if not isinstance(noise, NoiseModel):
        raise ValueError(
            f"`noise` must be a NoiseModel, but is a {type(noise).__name__}. Wrap a matrix as "
            "`NoiseModel(matrix)`, or use `NoiseModel.randomized_response(num_classes, epsilon)`."
        )
    return noise


def saved_noise(noise: NoiseModel) -> tuple[dict[str, Any], Tensor | None]:
    """Entries for a JSON header, and T unless it is randomized response."""
    redrawn = noise.redraw_rate
    header = {
        "epsilon": noise.epsilon,
        "randomized_response": redrawn,
        "noise_naming": noise.naming,
        "needs_cap": noise.needs_cap,
    }
    return header, noise.matrix if redrawn is None else None


def noise_from_saved(header: dict[str, Any], matrix: Tensor | None) -> NoiseModel:
    """From what ``saved_noise`` returned, in a header that also has ``num_classes``."""
    if header["randomized_response"] is None:
        if matrix is None:
            raise ValueError("its matrix is missing")
        noise = NoiseModel(matrix)
    else:
        noise = NoiseModel.randomized_response(header["num_classes"], header["randomized_response"])
    noise.needs_cap = header.get("needs_cap", False)
    return noise.described_as(header["epsilon"], Naming.restored(header["noise_naming"]))
