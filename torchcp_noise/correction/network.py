"""``CorrectedModel``: a network and its correction, as one module."""

from typing import Any

from torch import Tensor, nn

from ..inputs.loaders.heads import find_heads, watching
from ..inputs.pickling import exported
from .module import Correction


@exported
class CorrectedModel(nn.Module):
    """Runs a network, and corrects its outputs with the features that it computed on the way.

    It takes the network's own arguments and returns ``[n, K]`` logits. So it stands in for the
    network in ``layer.fit``, in a LightningModule's ``forward``, and in an export.

    Args:
        model: the network.
        correction: from ``audit.learn``, on this network's outputs and its ``extract_features``.
        head: the module whose input is the features, or its name. By default, the ``nn.Linear``
            that runs last.

    Examples:
        >>> network = torch.nn.Linear(16, 4)
        >>> plan = tn.plan_audit(logits, weak_labels, budget=300, learn=150)
        >>> correction = plan.complete(true_labels).learn(logits, features=embeddings)
        >>> tn.CorrectedModel(network, correction)(embeddings[:5]).shape
        torch.Size([5, 4])
    """

    # `call_model` spreads a dict batch over the arguments of the submodule with this name.
    takes_arguments_of = "model"

    def __init__(
        self, model: nn.Module, correction: Correction, head: str | nn.Module | None = None
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or not isinstance(correction, Correction):
            raise ValueError(
                "CorrectedModel takes an nn.Module and then the Correction from `audit.learn`, but "
                f"got a {type(model).__name__} and a {type(correction).__name__}."
            )
        self.model, self.correction = model, correction
        # The head is kept by name, so that the state holds its weights only once.
        names = {module: name for name, module in model.named_modules()}
        if head is not None and find_heads(model, head)[0] not in names:
            raise ValueError("`head` is no part of the model. Pass one of `model.modules()`.")
        self.head = names[head] if isinstance(head, nn.Module) else head

    def forward(self, inputs: Any = None, *args: Any, **kwargs: Any) -> Tensor:
        """``[n, K]`` corrected logits. All arguments go to the network."""
        args = args if inputs is None and not args else (inputs, *args)
        if self.correction.fitted.num_features == 0:
            return self.correction(self.model(*args, **kwargs))  # type: ignore[no-any-return]
        with watching(find_heads(self.model, self.head)) as head_input:
            outputs = self.model(*args, **kwargs)
        return self.correction(outputs, features=head_input.take())  # type: ignore[no-any-return]
