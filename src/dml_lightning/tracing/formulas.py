"""A distance by its own formula, which touches only the entries of the path that it reads.

That is many times cheaper than a call of the whole payoff, where it reads few.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dml_lightning.tracing.traced_values import FIRST_ENTRY, Traced

ENTRY = "entry"  #: the formula of an entry of the path
TERM = "term"  #: that of a varied term. Its operands are the places of the term and of the entry


def has_formula(traced: Traced, most: int) -> bool:
    """Whether formulas lead from the path to `traced`, by `most` steps or fewer."""
    waiting, seen = [traced], set[Traced]()
    while waiting and len(seen) <= most:
        if (part := waiting.pop()).constant or part in seen:
            continue
        if part.weights is None and part.formula is None:
            return False
        seen.add(part)
        waiting += part.formula[1] if part.formula else part.weights or ()
    return len(seen) <= most


class Evaluation:
    """The traced values that have formulas, given the path's entries by their number."""

    def __init__(self, entry: Callable[[int], Tensor], terms: Sequence[Tensor] = ()) -> None:
        self.entry, self.terms = entry, terms
        self.known: dict[Traced, Tensor] = {}

    def __call__(self, traced: Traced) -> Tensor:
        if traced not in self.known:
            self.known[traced] = self._compute(traced)
        return self.known[traced]

    def _compute(self, traced: Traced) -> Tensor:
        if traced.formula is None:
            (first, weight), *others = traced.linear()[0].items()
            total = self(first) if weight == 1 else self(first) * weight
            for other, weight in others:
                total = total.add(self(other), alpha=weight)
            return total + traced.offset if traced.offset else total
        function, operands = traced.formula
        if function == ENTRY:
            return self.entry(traced.reads.bit_length() - 1 - FIRST_ENTRY)
        if function == TERM:
            term, entry = (int(each.low) for each in operands)
            return self.terms[term].reshape(len(self.terms[term]), -1)[:, entry, None]
        given = (each.low if each.constant else self(each) for each in operands)
        return getattr(torch, function)(*given)
