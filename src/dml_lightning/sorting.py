"""Sorting a few rows of many paths. Comparing each pair is then faster than torch's sort."""

import torch
from torch import Tensor

_COMPARED_ROWS = 24


def ranks(rows: Tensor) -> Tensor:
    """Each entry's place along the first axis, from the highest down. Ties keep their order.

    >>> ranks(torch.tensor([[1.0], [3.0], [2.0]])).flatten()
    tensor([2, 0, 1])
    """
    rows = rows.detach()
    if len(rows) > _COMPARED_ROWS:
        return rows.argsort(dim=0, descending=True, stable=True).argsort(0)
    places = torch.zeros_like(rows, dtype=torch.uint8)
    for index, row in enumerate(rows[:-1], start=1):
        beaten = (rows[index:] > row).view(torch.uint8)
        places[index - 1] += beaten.sum(0, dtype=torch.uint8)
        places[index:] += 1 - beaten
    return places.long()


def ascending(rows: Tensor) -> Tensor:
    """`rows` sorted along the first axis, with their gradients."""
    if len(rows) == 1:
        return rows
    return torch.zeros_like(rows).scatter(0, ranks(-rows.detach()), rows)
