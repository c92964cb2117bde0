"""SOAP (Vyas and others, 2024): Adam along the principal components of each layer's gradients.

Those stand in for the Gauss-Newton matrix's, as a Kronecker product for each layer. A step's
cost grows with the weights, and not with their square.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dml_lightning.pricer.network import Network
from dml_lightning.recipe import RECIPE


class SoapSteps(torch.optim.Optimizer):
    """For the flat `weights` (replications, size) of `network`. Replications stay independent."""

    def __init__(self, weights: Tensor, network: Network, lr: float) -> None:
        super().__init__([weights], {"lr": lr, "betas": (0.95, 0.99)})
        self.decay = weights.new_zeros(len(weights))  #: each replication's weight decay
        # Each layer, with its bias as a last column, is padded to one shape: a step is few calls.
        self._shape = len(network.shapes), network.width, max(network.inputs, network.width) + 1
        cells = torch.arange(torch.Size(self._shape).numel(), device=weights.device)
        self._places = torch.cat(
            [
                part.flatten()
                for layer, (fan_in, out) in zip(
                    cells.view(self._shape), network.shapes, strict=True
                )
                for part in (layer[:out, :fan_in], layer[:out, fan_in])
            ]
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step."""
        loss = closure() if closure else None
        [group] = self.param_groups
        [weights], (first, second) = group["params"], group["betas"]
        with torch.no_grad():
            padded = weights.new_zeros(len(weights), torch.Size(self._shape).numel())
            gradient = padded.index_copy_(1, self._places, weights.grad).view(-1, *self._shape[1:])
            state = self.state[weights] = self.state[weights] or _first_state(gradient)
            state["rows"].baddbmm_(gradient, gradient.mT, beta=second)
            state["columns"].baddbmm_(gradient.mT, gradient, beta=second)
            if state["step"] % RECIPE.soap.refresh == 0 or state["step"] in (2, 4, 8, 16):
                _turn(state)
            state["step"] += 1
            left, right = state["left"], state["right"]
            turned = torch.bmm(torch.bmm(left.mT, gradient), right)
            state["mean"].lerp_(turned, 1 - first)
            state["square"].lerp_(turned.square_(), 1 - second)
            move = state["mean"] * (state["square"] + 1e-30).rsqrt_()
            move = torch.bmm(torch.bmm(left, move), right.mT).view(len(weights), -1)
            unbias = (1 - second ** state["step"]) ** 0.5 / (1 - first ** state["step"])
            weights.mul_(1 - group["lr"] * self.decay.to(weights)[:, None])
            weights.sub_(move.index_select(1, self._places), alpha=group["lr"] * unbias)
        return loss


def _first_state(gradient: Tensor) -> dict[str, Any]:
    layers, rows, columns = gradient.shape
    left, right = (torch.eye(size).to(gradient).repeat(layers, 1, 1) for size in (rows, columns))
    like = {"mean": gradient, "square": gradient, "rows": left, "columns": right}
    zeros = {name: torch.zeros_like(each) for name, each in like.items()}
    return {"step": 0, "left": left, "right": right, **zeros}


def _turn(state: dict[str, Any]) -> None:
    """Find the axes anew, and carry Adam's moments over to them."""
    left, right = (_axes(state[name]) for name in ("rows", "columns"))
    rows, columns = left.mT @ state["left"], state["right"].mT @ right
    state["mean"] = rows @ state["mean"] @ columns
    state["square"] = rows.square() @ state["square"] @ columns.square()
    state["left"], state["right"] = left, right


def _axes(moments: Tensor) -> Tensor:
    """Eigenvectors, in float64: the weak directions are the ones that matter."""
    axes: Tensor = torch.linalg.eigh(moments.double().nan_to_num(0, 0, 0)).eigenvectors
    return axes.to(moments)
