"""A loss on one set of targets: what each column's error weighs, and the curves that are logged."""

import torch
from torch import Tensor

from dml_lightning.training.loss import Loss
from dml_lightning.training.preparation.targets import Targets

_NOISE_FLOOR = 1e-10  # share of a label's mean square; below it, float32 rounding is the noise
_ROUNDING = 1e-20  # a smaller mean square is that of a label of zeros; the price's is 1
# The most that a column can weigh, times the price and its lambda. With no limit, an input that
# hardly moves the price would outweigh it, and the fit would settle on a constant.
_MOST_BY_SCALE, _MOST_BY_NOISE = 1e2, 1e4


class Objective:
    """Errors and weights are (replications, columns), in float64.

    There is a column for each of the targets' labels, and then one for each own term.
    """

    own: tuple[str, ...] = ()  #: the own terms' names

    def __init__(self, loss: Loss, targets: Targets) -> None:
        self.by_noise, self.own = loss.weighting != "scale", tuple(loss.own_terms)
        self.counts = [1, len(targets.delta_axes), len(targets.gamma_pairs), *[1] * len(self.own)]
        # An own term is weighted as a label of zeros is: against the price, whatever its size.
        squares = targets.values.square().mean(2).double()
        self.squares = torch.nn.functional.pad(squares, (0, len(self.own)))
        lambdas = torch.tensor(loss.weights(), dtype=torch.float64)
        counts = torch.tensor(self.counts)
        self.lambdas = lambdas.repeat_interleave(counts).to(self.squares)
        self.shares = (lambdas / counts).repeat_interleave(counts).to(self.squares)
        self.squares[self.squares < _ROUNDING] = 0
        least = (1 / counts / _MOST_BY_SCALE).repeat_interleave(counts).to(self.squares)
        self.scales = torch.where(self.squares > 0, self.squares.maximum(least), 1)

    @property
    def labelled(self) -> slice:
        """The labels' columns."""
        return slice(sum(self.counts[:3]))

    def weights(self, errors: Tensor, replications: Tensor | slice = slice(None)) -> Tensor:
        """What multiplies each error, given the latest `errors`.

        The price's weight is 1 / its noise under either weighting, so that a weighted sum of
        squared residuals is a χ².
        """
        scales = self.scales[replications]
        noise = torch.maximum(errors, _NOISE_FLOOR * scales)
        noise = torch.maximum(noise, noise[:, :1] / _MOST_BY_NOISE)
        relative = self.shares / (scales * noise[:, :1])
        if not self.by_noise:
            return relative
        return torch.where(self.squares[replications] > 0, self.lambdas / noise, relative)

    def relative_weights(self, errors: Tensor) -> Tensor:
        """The `weights`, over that of a price whose own weight is 1."""
        scale = self.scales[:, :1]
        noise = torch.maximum(errors[:, :1], _NOISE_FLOOR * scale)
        return self.weights(errors) / (noise if self.by_noise else scale * noise).reciprocal()

    def total(self, errors: Tensor) -> Tensor:
        """The paper's loss, whatever the weighting: (..., replications)."""
        return (self.shares * errors / self.scales).sum(-1)

    def curves(self, errors: Tensor) -> dict[str, list[float]]:
        """Means over replications, by epoch, of `errors` (epochs, replications, columns)."""
        parts = (errors / self.scales).cpu().split(self.counts, 2)
        named = zip(("price", "delta", "gamma", *self.own), parts, strict=True)
        curves = {f"{name}_loss": each.mean((1, 2)) for name, each in named if each.shape[2]}
        curves = {"loss": self.total(errors).mean(1), **curves}
        return {name: curve.tolist() for name, curve in curves.items()}
