"""How the price, delta and gamma errors add up to one loss."""

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.training.preparation.targets import Targets

_NOISE_FLOOR = 1e-10  # share of a label's mean square; below it, float32 rounding is the noise
_ROUNDING = 1e-20  # a smaller mean square is that of a label of zeros; the price's is 1
# The most that a column can weigh, times the price and its lambda. With no limit, an input that
# hardly moves the price would outweigh it, and the fit would settle on a constant.
_MOST_BY_SCALE, _MOST_BY_NOISE = 1e2, 1e4


class Loss:
    """price error + lambda_delta × delta errors + lambda_gamma × gamma errors.

    Each column of labels has its mean squared residual. `weighting="scale"`, the authors' choice,
    divides that by the label's mean square (by 1 if the label is all zero), and averages over the
    columns of a kind. "noise" divides by the label's noise, measured as the latest residual, and
    sums, which makes lambda 1 the weighting of maximum likelihood. "local_noise" also weights
    each sample by the noise near it. A column weighs at most 100 times the price by scale, and
    10,000 times by noise.
    """

    def __init__(
        self, lambda_delta: float = 1.0, lambda_gamma: float = 0.5, weighting: str = "local_noise"
    ) -> None:
        self.lambda_delta = checks.number("lambda", lambda_delta, least=0)
        self.lambda_gamma = checks.number("lambda_gamma", lambda_gamma, least=0)
        self.weighting = checks.choice("weighting", weighting, ["scale", "noise", "local_noise"])

    @property
    def order(self) -> int:
        """The highest derivative that has any weight."""
        return 2 if self.lambda_gamma else 1 if self.lambda_delta else 0


class Objective:
    """A `Loss` on one set of targets. Errors and weights are (replications, terms), in float64."""

    def __init__(self, loss: Loss, targets: Targets) -> None:
        self.by_noise = loss.weighting != "scale"
        self.counts = [1, len(targets.delta_axes), len(targets.gamma_pairs)]
        self.squares = targets.values.square().mean(2).double()
        lambdas = torch.tensor([1, loss.lambda_delta, loss.lambda_gamma], dtype=torch.float64)
        counts = torch.tensor(self.counts)
        self.lambdas = lambdas.repeat_interleave(counts).to(self.squares)
        self.shares = (lambdas / counts).repeat_interleave(counts).to(self.squares)
        self.squares[self.squares < _ROUNDING] = 0
        least = (1 / counts / _MOST_BY_SCALE).repeat_interleave(counts).to(self.squares)
        self.scales = torch.where(self.squares > 0, self.squares.maximum(least), 1)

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

    def total(self, errors: Tensor) -> Tensor:
        """The paper's loss, whatever the weighting: (..., replications)."""
        return (self.shares * errors / self.scales).sum(-1)

    def curves(self, errors: Tensor) -> dict[str, list[float]]:
        """Means over replications, by epoch, of `errors` (epochs, replications, terms)."""
        parts = (errors / self.scales).split(self.counts, 2)
        named = zip(("price_loss", "delta_loss", "gamma_loss"), parts, strict=True)
        curves = {name: part.mean((1, 2)).tolist() for name, part in named if part.shape[2]}
        return {"loss": self.total(errors).mean(1).tolist(), **curves}
