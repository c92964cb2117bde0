"""What a user's function remembers of its path, found without reading its code.

Give every path the same spots from a date on, and the cash that is still paid differs between them
only by that memory: missed coupons, a running mean, a barrier that was hit. A few such trial
paths tell the states apart, and their cash is what the policy reads.
"""

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.exercise.rollout import Rollout

PATHS = 2048  #: on which the trial paths are chosen
_DRAWN = 6
_LEVELS = (0.001, 0.1, 0.5, 0.9, 0.999)
_MOST = 4
_NEW = 1e-3  # the least share of a future's cash that the earlier ones must leave unexplained


def choose_trial_paths(rollout: Rollout, period: int) -> list[Tensor]:
    """Those, each (dates, assets), that show the most of the memory at the period's start."""
    if not period or rollout.declares_memory:
        return []
    spots = torch.stack(rollout.spots[1:]).flatten(1, 2)
    levels = spots[-1].quantile(spots.new_tensor(_LEVELS), 0)
    tried = [*levels[:, None].expand(-1, len(spots), -1), *spots[:, :_DRAWN].clone().unbind(1)]
    before, after = map(
        torch.stack, zip(*(rollout.continued(period, f) for f in tried), strict=True)
    )
    rounding = 1e-9 * (before.abs().max() + after.abs().max())
    if (before - before[0]).abs().max() > rounding:
        raise InputError(
            "The payoff's cash on one date depends on the spots of later dates, so exercise would "
            "see the future. Pay each amount on or after the last date that it reads."
        )
    if (after - after[:, :1]).abs().max() <= rounding:
        return []
    chosen: list[Tensor] = []
    least = _NEW * after.norm(dim=1).max()
    while len(chosen) < _MOST and (sizes := after.norm(dim=1)).max() > least:
        best = int(sizes.argmax())
        chosen.append(tried[best])
        axis = after[best] / sizes[best]
        after = after - torch.outer(after @ axis, axis)
    return chosen
