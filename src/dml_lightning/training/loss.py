"""The loss: a list of terms, and how they are weighted."""

import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.training.terms.base import LossTerm
from dml_lightning.training.terms.built_in import DeltaError, GammaError, PriceError

_LABEL_TERMS = (PriceError, DeltaError, GammaError)


class Loss:
    """price error + lambda_delta × delta errors + lambda_gamma × gamma errors + further `terms`.

    Each column of labels has its mean squared residual. `weighting="scale"`, the authors' choice,
    divides that by the label's mean square (by 1 if the label is all zero), and averages over the
    columns of a kind. "noise" divides by the label's noise, measured as the latest residual, and
    sums, which makes lambda 1 the weighting of maximum likelihood. "local_noise" also weights
    each sample by the noise near it. A column weighs at most 100 times the price by scale, and
    10,000 times by noise.

    Args:
        terms: `LossTerm`s, in a list or by their names. A `PriceError`, `DeltaError` or
            `GammaError` takes the place of the built-in one, and its lambda multiplies its weight.

    >>> from dml_lightning import NegativeGamma
    >>> Loss(lambda_delta=2, terms=[NegativeGamma(weight=10)]).weights()
    [1.0, 2.0, 0.5, 10.0]
    """

    terms: Sequence[LossTerm] = ()

    def __init__(
        self,
        lambda_delta: float = 1.0,
        lambda_gamma: float = 0.5,
        weighting: str = "local_noise",
        terms: Iterable[LossTerm] | Mapping[str, LossTerm | None] | None = None,
    ) -> None:
        self.lambda_delta = checks.number("lambda", lambda_delta, least=0)
        self.lambda_gamma = checks.number("lambda_gamma", lambda_gamma, least=0)
        self.weighting = checks.choice("weighting", weighting, ["scale", "noise", "local_noise"])
        if listed := _listed(terms):
            self.terms = listed
            _check_names(self.own_terms)

    @property
    def order(self) -> int:
        """The highest derivative whose labels have any weight."""
        return 2 if self.lambda_gamma else 1 if self.lambda_delta else 0

    @property
    def own_terms(self) -> dict[str, LossTerm]:
        """The terms that a fit evaluates by calling them, under names that differ.

        It evaluates the three built-in errors together, in the network's units, which is quicker.
        """
        own: dict[str, LossTerm] = {}
        for term in self.terms:
            if type(term) not in _LABEL_TERMS:
                name, count = term.name, 1
                while name in own:
                    name = f"{term.name}_{(count := count + 1)}"
                own[name] = term
        return own

    def weights(self) -> list[float]:
        """Those of the built-in price, delta and gamma errors, and then of the `own_terms`."""
        lambdas = dict(zip(_LABEL_TERMS, (1.0, self.lambda_delta, self.lambda_gamma), strict=True))

        def weight(term: LossTerm) -> float:
            its = (each for kind, each in lambdas.items() if isinstance(term, kind))
            return float(term.weight) * next(its, 1.0)

        def built_in(kind: type[LossTerm]) -> float:
            given = [term for term in self.terms if isinstance(term, kind)] or [kind()]
            return sum((weight(term) for term in given if type(term) is kind), 0.0)

        return [*map(built_in, _LABEL_TERMS), *map(weight, self.own_terms.values())]

    def with_lambda(self, lambda_delta: float) -> Self:
        """A copy with another `lambda_delta`."""
        changed = copy.copy(self)
        changed.lambda_delta = checks.number("lambda", lambda_delta, least=0)
        return changed


def _listed(terms: object) -> list[LossTerm]:
    """The checked terms. A mapping's keys become their names, and its None stands for no term."""
    if terms is None:
        return []
    if not isinstance(terms, Mapping):
        return [_checked(term) for term in (terms if checks.is_list(terms) else [terms])]  # type: ignore[attr-defined]
    named = {key: copy.copy(_checked(term)) for key, term in terms.items() if term is not None}
    for key, term in named.items():
        vars(term)["name"] = key
    return list(named.values())


def _checked(term: object) -> LossTerm:
    if isinstance(term, type) and issubclass(term, LossTerm):
        raise InputError(f"A loss takes terms, not their classes. Give {term.__name__}(weight=1).")
    if not isinstance(term, LossTerm):
        raise InputError(
            f"loss.terms holds {term!r}, which is no dml_lightning.LossTerm. In YAML, write "
            "`terms: {NAME: {_target_: CLASS, weight: 1.0}}`."
        )
    checks.number(f"The weight of {term.name}", term.weight, least=0)
    return term


def _check_names(names: Iterable[object]) -> None:
    for name in names:
        plain = isinstance(name, str) and re.fullmatch(r"[^\W\d]\w{0,99}", name)
        if not plain or name in ("price", "delta", "gamma"):
            raise InputError(
                f"A loss term cannot be named {name!r}. Start with a letter, go on with letters, "
                "digits and _, and leave price, delta and gamma to the built-in terms."
            )
