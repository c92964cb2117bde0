"""A payoff of your own: a note that pays a coupon on each date when the spot is in a corridor."""

from torch import Tensor


def corridor(path: Tensor, low: float, high: float, coupon: float) -> Tensor:
    """From `path` (paths, dates, assets) to the cash on each date, (paths, dates)."""
    spot = path[:, :, 0]
    return coupon * ((spot > low) & (spot < high))
