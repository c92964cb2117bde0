"""A domain that is inferred from training rows, where no product declares one."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from dml_lightning.inputs.domain import Domain

_MARGIN = 1.5  # times the distance of the farthest training row
_NARROW_MARGIN = 1.1  # the same, once the ellipsoid is narrowed
_MAX_ROWS = 2**17


class TrainingRange(Domain):
    """The box around the rows, cut by an ellipsoid: correlated inputs leave most of it empty.

    Pricers of label files have one, as do all those of releases 0.1.0 and 0.2.0.
    """

    slack = 1e-3  # the ends of a uniform input are never drawn

    @classmethod
    def around(cls, inputs: Tensor) -> Self:
        """The range of `inputs` (replications, samples, inputs)."""
        rows = inputs.flatten(0, 1)
        low, high, centre = rows.amin(0), rows.amax(0), rows.mean(0)
        inverse = torch.where(high > low, 1 / (high - low), 0)
        scaled = (rows[:_MAX_ROWS] - centre) * inverse
        variances, axes = torch.linalg.eigh(scaled.T @ scaled / len(scaled))
        whiten = inverse[:, None] * axes / variances.clamp(min=1e-12).sqrt()
        radius = max(((part - centre) @ whiten).norm(dim=1).max() for part in rows.split(_MAX_ROWS))
        return cls(low, high, centre, whiten / (_MARGIN * radius.clamp(min=1)))

    def narrowed(self, inputs: Tensor, direction: Tensor) -> Self:
        """The ellipsoid drawn in along `direction` (inputs,), as far as the `inputs` allow.

        Among twenty inputs, it would else reach over twice as far that way as any of them.
        """
        parts = (part - self.centre for part in inputs.flatten(0, 1).split(_MAX_ROWS))
        room = (
            (_NARROW_MARGIN**-2 - (part @ self.ellipsoid).square().sum(1)) / (part @ direction) ** 2
            for part in parts
        )
        column = direction * min(each.min() for each in room).nan_to_num(0, 0).sqrt()
        widened = torch.cat([self.ellipsoid, column[:, None]], 1)
        return replace(self, ellipsoid=torch.linalg.qr(widened.T).R.T.contiguous())
