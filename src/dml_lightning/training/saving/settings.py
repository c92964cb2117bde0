"""A model, an optimiser, a loss or a loss term as JSON values, and back.

A description names a user's class, and holds no code. Reading one imports nothing and calls no
constructor: the class is looked for among the subclasses that the program has already defined.
"""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.pricer.module_network import dotted_name
from dml_lightning.training.loss import Loss
from dml_lightning.training.model import Model, ModuleModel
from dml_lightning.training.optimizers.settings import Adam, GaussNewton, Soap, TorchOptimizer
from dml_lightning.training.terms.base import LossTerm
from dml_lightning.training.terms.built_in import DeltaError, GammaError, NegativeGamma, PriceError

_KINDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Model, ModuleModel, Adam, Soap, TorchOptimizer, GaussNewton, Loss),
        *(LossTerm, PriceError, DeltaError, GammaError, NegativeGamma),
    )
}
_SAVED = "_saved_as"  # of a stand-in: the description that could not be rebuilt, and why


class _AbsentTerm(LossTerm):
    """Stands in for a term that could not be rebuilt."""

    def residuals(self, greeks: object, inputs: object) -> Tensor:
        raise InputError(vars(self)[_SAVED][1])


def described(part: object) -> dict[str, Any]:
    """The settings of `part`, with the name of its class if that is the user's."""
    if _SAVED in vars(part):
        return dict(vars(part)[_SAVED][0])
    kind = next(each for each in type(part).__mro__ if each in _KINDS.values())
    own = {} if type(part) is kind else {"class": dotted_name(type(part))}
    if isinstance(part, Loss | LossTerm):
        values = {name: _encoded(value) for name, value in vars(part).items()}
    else:
        values = json.loads(json.dumps(vars(part), default=_spelled, skipkeys=True))
    if "kind" in values:  # an attribute of the user's
        values["kind attribute"] = values.pop("kind")
    return {"kind": kind.__name__, **own, **values}


def rebuilt(description: dict[str, Any]) -> Any:
    """The inverse of `described`, or else a stand-in that `check_present` refuses."""
    values, fault = dict(description), None
    base, name = _KINDS[values.pop("kind")], values.pop("class", None)
    if "kind attribute" in values:
        values["kind"] = values.pop("kind attribute")
    kind = {dotted_name(each): each for each in _subclasses(base)}.get(name) if name else base
    if kind is None:
        fault = f"The checkpoint names the class {name}, and holds no code. Import it first"
    try:
        if issubclass(base, Loss | LossTerm):
            values = {key: _decoded(value) for key, value in values.items()}
    except _NotKeptError as error:
        fault = f"The checkpoint could not keep the {error} in {name}. Make that object again"
    if fault:
        kind, fix = _AbsentTerm if issubclass(base, LossTerm) else base, "load_from_checkpoint"
        values[_SAVED] = description, f"{fault}, or give {fix} its loss=, model= or optimizer=."
    part: object = object.__new__(kind or base)
    vars(part).update(values)
    return part


def check_present(*parts: object) -> None:
    """Refuse to fit with a stand-in, which would not do what the user's class did."""
    for part in parts:
        if _SAVED in vars(part):
            raise InputError(vars(part)[_SAVED][1])


def _subclasses(kind: type) -> Iterator[type]:
    direct: list[type] = kind.__subclasses__()
    for each in direct:
        yield each
        yield from _subclasses(each)


def _spelled(value: object) -> object:
    name = dotted_name(value)
    return {"name": name, **value.keywords} if isinstance(value, partial) else name


class _NotKeptError(Exception):
    """A value of which only the name of its type was saved."""


def _encoded(value: Any) -> Any:
    """A loss's attribute as JSON values. All but a list, text or a number is tagged by its type."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [_encoded(each) for each in value]
    if type(value) is tuple:
        return {"tuple": _encoded(list(value))}
    if type(value) is dict:
        return {"dict": [[_encoded(key), _encoded(each)] for key, each in value.items()]}
    if isinstance(value, LossTerm):
        return {"term": described(value)}
    if isinstance(value, Tensor) and not value.is_complex():
        return {"tensor": [value.tolist(), str(value.dtype).removeprefix("torch.")]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": [value.tolist(), value.dtype.name]}
    return {"object": dotted_name(value)}


def _decoded(value: Any) -> Any:
    match value:
        case list():
            return [_decoded(each) for each in value]
        case {"tuple": items}:
            return tuple(_decoded(items))
        case {"dict": pairs}:
            return dict(_decoded(pairs))
        case {"term": description}:
            return rebuilt(description)
        case {"tensor": [numbers, dtype]}:
            return torch.tensor(numbers, dtype=vars(torch)[dtype])
        case {"array": [numbers, dtype]}:
            return np.array(numbers, dtype)
        case {"object": name}:
            raise _NotKeptError(name)
    return value
