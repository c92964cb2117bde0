"""Where monotone distances change sign, as differentiable functions of all that they depend on."""

from collections.abc import Callable

import torch
from torch import Tensor

from dml_lightning.errors import InputError

#: Where the roots are first bracketed. A normal lies beyond the ends once in 4e11 draws.
BRACKETS = (-7, -3, -1, 1, 3, 7)
_TOLERANCE = 1e-4  # of a root's mean error before the last Newton step, which squares it
_OVERSHOOT = 1e-5  # to the side where a distance is positive; on the other it may be flat at 0
_MAX_ITERATIONS = 200


def find_roots(
    distances: Callable[[Tensor], Tensor], grid: Tensor, on_grid: Tensor, trends: Tensor, order: int
) -> Tensor:
    """The t at which each distance turns positive, or stops being so, within the ends of `grid`.

    Newton's method is kept inside a bracket by bisection. Its last step starts from a constant, so
    by the implicit function theorem it has the root's first derivatives, and one more step has
    its second.

    Args:
        distances: Maps a t for each distance to its value, both (distances, samples, paths).
        on_grid: Their values at each t of `grid`, along a new first axis.
        trends: 1 for a distance that rises with t, and -1 for one that falls: (distances, 1, 1).
    """
    rising = trends > 0
    before = (on_grid > 0) != rising
    if (before[-1] & ~before[0]).any():
        raise InputError("The payoff has changed since it was traced. Make the product again.")
    count = before.sum(0, dtype=torch.uint8).long()
    crosses = (count > 0) & (count < len(grid))
    ends = torch.stack([(count - 1).clamp(min=0), count.clamp(max=len(grid) - 1)])
    (low, high), (first, last) = grid[ends], on_grid.gather(0, ends)
    guess = torch.lerp(low, high, (first / (first - last)).nan_to_num(0.5).clamp(0, 1))
    for iteration in range(_MAX_ITERATIONS):
        point = guess.requires_grad_()
        value = distances(point)
        (slope,) = torch.autograd.grad(value, point, torch.ones_like(value), retain_graph=True)
        with torch.no_grad():
            early = (value > 0) != rising
            low, high = torch.where(early, point, low), torch.where(early, high, point)
            sloped = crosses & (slope * trends > 0)
            slope = torch.where(sloped, slope, torch.inf)
            newton = point - value / slope
            root = newton.clamp(low, high)
            error = torch.where(sloped, (root - point).abs(), crosses)
            density = (-0.5 * torch.minimum(root.square(), point.square())).exp()
            if (error * density).amax(0).mean() < _TOLERANCE:
                break
            trusted = sloped & ((newton - root).abs() <= _OVERSHOOT)
            if iteration > 6 and iteration % 2:  # else Newton's method could go round in circles
                trusted &= error < _TOLERANCE
            guess = torch.where(trusted, root + trends * _OVERSHOOT, (low + high) / 2)
            guess = torch.where(error > _OVERSHOOT, guess, point)
    else:
        raise InputError("The payoff's discontinuities could not be located. Use labels=localised.")
    if order == 0:
        return root
    root = root - (value - value.detach()) / slope
    return root - distances(root) / slope if order > 1 else root
