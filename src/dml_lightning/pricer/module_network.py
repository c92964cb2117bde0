"""A user's own `nn.Module` as a stack of networks, differentiated by autograd."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from dml_lightning.errors import InputError
from dml_lightning.messages import reason

Factory = Callable[[int], nn.Module]  #: from the number of inputs, as a module's class is
_PROBES = 16


class ModuleNetwork:
    """It stands in for `Network`: a row of weights is one module's `state_dict`, flattened."""

    width = 64  #: a guess, which only sets how many rows are evaluated at a time

    def __init__(self, factory: Factory, inputs: int) -> None:
        self.factory, self.inputs = factory, inputs
        self.size = self.weights([self.build(0)]).shape[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModuleNetwork) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[str, int, int]:
        return self.name, self.inputs, self.size

    @property
    def name(self) -> str:
        """Where the module's class is defined."""
        return dotted_name(self.factory)

    @property
    def keywords(self) -> dict[str, Any]:
        """The factory's keywords, without those that JSON cannot hold."""
        given = self.factory.keywords if isinstance(self.factory, partial) else {}
        return {name: value for name, value in given.items() if _is_plain(value)}

    @cached_property
    def has_gamma(self) -> bool:
        """Whether the module is curved anywhere, as one of ReLUs is not."""
        module, generator = self.build(0).double().eval(), torch.Generator().manual_seed(0)
        for parameter in module.parameters():  # a layer that starts at 0 would hide the rest
            parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
        return bool(self.evaluate([module], self._probes(), 2)[2].any())

    def build(self, seed: int) -> nn.Module:
        """A new module, with the first weights that `seed` gives."""
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            try:
                module = self.factory(self.inputs)
            except Exception as error:
                raise InputError(
                    f"{self.name}({self.inputs}) failed: {reason(error).rstrip('.')}. A model's "
                    "class is called with the number of inputs, and its keywords."
                ) from error
        if not isinstance(module, nn.Module) or not list(module.parameters()):
            raise InputError(f"{self.name} must make a torch.nn.Module that has parameters.")
        return module

    def weights(self, modules: Iterable[nn.Module]) -> Tensor:
        """The float64 weights (replications, size) of `modules`."""
        rows = [[each.flatten().double() for each in _state(module)] for module in modules]
        return torch.stack([torch.cat(row) for row in rows])

    def layers(self, weights: Tensor) -> list[nn.Module]:
        """A frozen module for each row of `weights`."""
        modules = []
        with torch.inference_mode(False):
            for row in weights.detach():
                modules.append(self.build(0).to(row).eval().requires_grad_(False))
                fill(modules[-1], row)
        return modules

    def evaluate(
        self, layers: Iterable[nn.Module], points: Tensor, order: int, along: Tensor | None = None
    ) -> list[Tensor]:
        """As `Network.evaluate`. Only modules in training mode keep their graph."""
        each = [_derivatives(*pair, order) for pair in zip(layers, points, strict=True)]
        results = [torch.stack(parts) for parts in zip(*each, strict=True)]
        if order > 1 and along is not None:
            results[2] = torch.einsum("rik,rijn,rjk->rkn", along, results[2], along)
        return results

    def signature(self, weights: Tensor) -> list[float]:
        """The first replication's outputs at fixed points, by which to know the module again."""
        outputs = self.evaluate(
            self.layers(weights[:1].to("cpu", torch.float64)), self._probes(), 0
        )
        return outputs[0].flatten().tolist()

    def check(self) -> None:
        """Refuse a module whose deltas or whose stored pricer would be wrong."""
        first, second = self.build(1).double(), self.build(2).double()
        rows = self._probes()[0].T.clone().requires_grad_()
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            try:
                values = first(rows)
                shape = tuple(values.shape)
                slopes = torch.autograd.grad(values.flatten()[0], rows)[0]
            except Exception as error:
                raise InputError(
                    f"{self.name} fails on float64 rows of shape (n, {self.inputs}): "
                    f"{reason(error).rstrip('.')}."
                ) from error
        if shape not in ((_PROBES,), (_PROBES, 1)):
            raise InputError(f"{self.name} gives shape {shape} for {_PROBES} rows. Give (n, 1).")
        if slopes[1:].any():
            raise InputError(
                f"One row's output of {self.name} depends on other rows, so its deltas would be "
                "wrong. Replace batch normalisation with nn.LayerNorm."
            )
        fill(second, self.weights([first])[0])
        with torch.no_grad():
            if not torch.allclose(first.eval()(rows), second.eval()(rows), equal_nan=True):
                raise InputError(
                    f"{self.name} has random values outside its state_dict, so its pricer could "
                    "not be stored. Keep them with register_buffer."
                )

    def _probes(self) -> Tensor:
        angles = torch.arange(1, 1 + self.inputs * _PROBES, dtype=torch.float64)
        return 2 * angles.square().sin().view(1, self.inputs, _PROBES)


def dotted_name(factory: Any) -> str:
    """The name of a class or function, or of the one in a `partial`.

    >>> dotted_name(partial(nn.Linear, out_features=1))
    'torch.nn.modules.linear.Linear'
    """
    made = factory
    while isinstance(made, partial):  # a partial of Hydra's is not flattened into another
        made = made.func
    named = made if hasattr(made, "__qualname__") else type(made)
    return f"{named.__module__}.{named.__qualname__}"


def fill(module: nn.Module, weights: Tensor) -> None:
    """Copy one row of weights into `module`."""
    state = _state(module)
    for tensor, values in zip(state, weights.split([each.numel() for each in state]), strict=True):
        tensor.copy_(values.view(tensor.shape))


def _state(module: nn.Module) -> list[Tensor]:
    return [each for each in module.state_dict().values() if isinstance(each, Tensor)]


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(each) for key, each in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def _derivatives(module: nn.Module, points: Tensor, order: int) -> list[Tensor]:
    training = module.training and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        rows = points.detach().T.clone().requires_grad_(order > 0)

        def gradient(values: Tensor, again: bool) -> Tensor:
            if not values.requires_grad:
                return torch.zeros_like(rows.T)
            return torch.autograd.grad(
                values.sum(), rows, retain_graph=True, create_graph=again, materialize_grads=True
            )[0].T

        results = [module(rows).reshape(1, -1)]
        if order > 0:
            results.append(gradient(results[0], training or order > 1))
        if order > 1:
            results.append(torch.stack([gradient(slope, training) for slope in results[1]]))
    return results if training else [each.detach() for each in results]
