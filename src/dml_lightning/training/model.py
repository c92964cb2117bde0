"""The network's settings, and its first weights."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.labels.sampling import stream_seed
from dml_lightning.pricer.activations import ACTIVATIONS, WITHOUT_GAMMA
from dml_lightning.pricer.input_transform import InputTransform
from dml_lightning.pricer.module_network import Factory, ModuleNetwork
from dml_lightning.pricer.network import Network
from dml_lightning.recipe import recipe_for
from dml_lightning.training.preparation.targets import Targets

MAX_WIDTH = 1_024
MAX_DEPTH = 16
MAX_WEIGHTS = 2**27  # over all replications; a fit then takes some 12 GB
_KNOT_REACH = 1.5  # deviations


class Model:
    """`depth` hidden layers of `width` units. The defaults are the tuned recipe's.

    Args:
        width: None starts at 10 for one input axis, 8 for two or three and 32 for more, and grows
            slowly with the samples and the axes. Few samples keep it small.
        depth: None is 2 for one input axis, and 4 for several.
        pca: Feed the network the differential principal components in place of the inputs.
        input_bias: The deviation of the first layer's starting biases, which scatters its units
            over the inputs. Other biases start at 0, and weights with variance 1 / fan-in.
            Unless it is 0, exact or steep labels along one axis get evenly spaced units.
        warp: Stretch the inputs where the labels are steep. None does so too.
    """

    warp: bool = True

    def __init__(
        self,
        width: int | None = None,
        depth: int | None = None,
        activation: str = "silu",
        pca: bool = True,
        input_bias: float = 1.0,
        warp: bool | None = None,
    ) -> None:
        self.width = None if width is None else checks.count("width", width, most=MAX_WIDTH)
        self.depth = None if depth is None else checks.count("depth", depth, most=MAX_DEPTH)
        self.activation = checks.choice("activation", activation, ACTIVATIONS)
        self.pca = checks.flag("pca", pca)
        self.input_bias = checks.number("input_bias", input_bias, least=0)
        self.warp = warp is None or checks.flag("warp", warp)

    def check(self, order: int) -> None:
        """Refuse labels of an `order` that the activation cannot follow."""
        if order > 1 and self.activation in WITHOUT_GAMMA:
            raise InputError(
                f"A {self.activation} network has no gamma, so it cannot fit gamma labels. "
                "Use model.activation=softplus, or set lambda_gamma=0."
            )

    def network(self, inputs: int, samples: int) -> Network:
        """The shape for that many inputs and samples."""
        recipe = recipe_for(inputs).network
        width, depth = recipe.width(inputs, samples), recipe.depth
        return Network(inputs, self.width or width, self.depth or depth, self.activation)

    def initial_weights(self, network: Network, seeds: Sequence[int]) -> Tensor:
        """Float64 weights (replications, size), each row from its own seed."""
        generators = [torch.Generator().manual_seed(stream_seed(seed, 4)) for seed in seeds]
        weights = torch.stack(
            [torch.randn(network.size, generator=each, dtype=torch.float64) for each in generators]
        )
        for index, (matrix, bias) in enumerate(network.layers(weights)):
            matrix /= math.sqrt(matrix.shape[2])
            bias *= 0 if index else self.input_bias
        return weights

    def start(
        self,
        targets: Targets,
        warp: InputTransform | None,
        seeds: Sequence[int],
        exact_below: float,
    ) -> tuple[Network, Tensor]:
        """The network for `targets`, whose inputs had the transform `warp`, and its first weights.

        Prices whose noise is under the share `exact_below` of their deviation count as exact.
        """
        network = self.network(targets.points.shape[1], len(targets))
        recipe = recipe_for(network.inputs).network
        check_size(network, len(seeds))
        if not recipe.spline_start:
            return network, self.initial_weights(network, seeds)
        regions = torch.zeros(len(seeds)) if warp is None else warp.regions.cpu()
        if self.width is None and regions.max() > 1:
            more = recipe.units_a_region * int(regions.max() - 1)
            network = replace(network, width=network.width + more)
        weights = self.initial_weights(network, seeds)
        # Sharp units fit exact labels far sooner. Where noise is spread out, they fit that.
        if self.input_bias and (sharp := targets.exact(exact_below).cpu() | (regions > 0)).any():
            weights[sharp] = _with_even_knots(network, weights[sharp])
        return network, weights


def _with_even_knots(network: Network, weights: Tensor) -> Tensor:
    """Spread the first layer's units along the one axis, like the knots of a spline.

    Each faces outwards, so that it is off over most of the axis, and no others need cancel it.
    """
    matrix, bias = (each[:, :, 0] for each in network.layers(weights)[0])
    spacing = 2 * _KNOT_REACH / max(1, network.width - 1)
    knots = spacing * (torch.arange(network.width) + bias / 6) - _KNOT_REACH
    matrix.copy_(knots.sign() * (2 + matrix / 5) / spacing)
    bias.copy_(-matrix * knots)
    return weights


class ModuleModel:
    """Your own `nn.Module`, which maps standardised rows (n, inputs) to (n, 1).

    Args:
        module: Its class, or any function from the number of inputs to a new module.
        pca: Feed it the differential principal components in place of the inputs.
        warp: Stretch the inputs where the labels are steep.
    """

    def __init__(self, module: Factory, pca: bool = False, warp: bool = False) -> None:
        if isinstance(module, torch.nn.Module):
            raise InputError(
                f"Each replication builds its own {type(module).__name__}, so give the class, "
                "which is called with the number of inputs. In YAML, add `_partial_: true`."
            )
        if not callable(module):
            raise InputError(
                f"model must be a dml_lightning.Model or an nn.Module's class, not {module!r}. "
                "In YAML, name it in `_target_`."
            )
        self.module, self.pca = module, checks.flag("pca", pca)
        self.warp = checks.flag("warp", warp)

    def network(self, inputs: int, samples: int) -> ModuleNetwork:
        """The module for that many inputs, once it has passed its checks."""
        network = ModuleNetwork(self.module, inputs)
        network.check()
        return network

    def start(
        self,
        targets: Targets,
        warp: InputTransform | None,
        seeds: Sequence[int],
        exact_below: float,
    ) -> tuple[ModuleNetwork, Tensor]:
        """The module for `targets`, and its own first weights for each seed."""
        network = self.network(targets.points.shape[1], len(targets))
        check_size(network, len(seeds))
        return network, network.weights([network.build(stream_seed(seed, 4)) for seed in seeds])


def check_size(network: Network | ModuleNetwork, replications: int) -> None:
    """Refuse more weights than a fit can hold."""
    if (weights := network.size * replications) > MAX_WEIGHTS:
        raise InputError(
            f"This fit needs {weights:,} weights in all, past the limit of {MAX_WEIGHTS:,}. "
            "Lower model.width, model.depth or replications."
        )


def as_model(model: Model | ModuleModel | Factory | None) -> Model | ModuleModel:
    """The model that a config's `model` group or a `model=` argument stands for."""
    if model is None:
        return Model()
    return model if isinstance(model, Model | ModuleModel) else ModuleModel(model)
