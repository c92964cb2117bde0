"""A LightningModule whose state is a whole pricer: its weights, its scaling and its range."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from dml_lightning.errors import InputError
from dml_lightning.labels.sampling import stream_seed
from dml_lightning.pricer import storage
from dml_lightning.pricer.module_network import ModuleNetwork, fill
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.training.model import Model, ModuleModel
from dml_lightning.training.preparation.targets import Targets
from dml_lightning.training.saving.checkpoints import ForeignCheckpointError, check_same_units


class PricerModule(LightningModule):
    """The networks' shape depends on the labels, so they come with a fit or with a `state_dict`.

    The built-in network's parameter is `weights` (replications, size). A user's own module has
    one of its `copies` for each replication.
    """

    network: Network | ModuleNetwork
    scaling: Scaling

    def __init__(self, model: Model | ModuleModel) -> None:
        super().__init__()
        self.model = model
        self._parts: storage.Parts | None = None
        self._loaded = False  # the next fit starts from these weights, and not from new ones

    @property
    def fitting(self) -> bool:
        """Whether a Trainer is fitting it now."""
        state = self._trainer and self._trainer.state
        return bool(state and state.fn == "fit" and not state.stopped)

    def start(self, first: Pricer, like: Tensor) -> None:
        """Begin a fit at `first`, with the dtype and the device of `like`."""
        if self._loaded:
            check_same_units(self.snapshot(), first)
            first, self._loaded = self.snapshot(), False
        self._hold(first, like)

    def flat_weights(self) -> Tensor:
        """The present weights (replications, size), outside any graph."""
        if isinstance(self.network, Network):
            return self.weights.detach()
        return self.network.weights(self.copies).to(next(self.copies.parameters()))

    def residuals(self, targets: Targets, seed: int) -> Tensor:
        """The labels' residuals, in the graph of the parameters."""
        with self.live_layers(seed) as layers:
            return targets.misses(self.network, layers)

    @contextmanager
    def live_layers(self, seed: int) -> Iterator[Any]:
        """The parameters as the network's `layers`, for one step's evaluations."""
        if isinstance(self.network, Network):
            yield self.network.layers(self.weights)
            return
        # Dropout draws by the step's number, so that a resumed fit draws the same.
        gpus = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=gpus):
            step_seed = stream_seed(seed, 1000 + self.global_step)
            torch.default_generator.manual_seed(step_seed)
            if gpus:
                torch.cuda.manual_seed(step_seed)
            yield self.copies

    def snapshot(self) -> Pricer:
        """The pricer of the present weights, however good they are."""
        if self._parts is None:
            raise InputError("The module has not been fitted. Call fit(module, data) first.")
        parts = self._parts.copy()
        parts["weights"] = self.flat_weights().clone()
        return Pricer(**parts)

    def price_rmse(self, inputs: Tensor, prices: Tensor) -> float:
        """The mean over the replications of the RMSE against `prices`, in the user's units."""
        pricer = self.snapshot()
        found = torch.cat([pricer.evaluate(rows, 0)[0] for rows in pricer.chunks(inputs, 0)], 1)
        return (found - prices).square().mean(1).sqrt().mean().item()

    def get_extra_state(self) -> Any:
        return None if self._parts is None else storage.pack(self.snapshot().parts())

    def set_extra_state(self, state: Any) -> None:
        """`load_state_dict` has taken it, since it says which parameters there are."""

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if (packed := state_dict.get("_extra_state")) is not None:
            if self.fitting:
                try:
                    check_same_units(self._unpacked(*packed), self.snapshot())
                except storage.WrongModuleError:
                    raise ForeignCheckpointError from None
            else:
                saved = self._unpacked(*packed)
                floats = (each for each in state_dict.values() if isinstance(each, Tensor))
                self._hold(saved, next(each for each in floats if each.is_floating_point()))
                self._loaded = True
                if isinstance(saved.network, ModuleNetwork):
                    self.model = ModuleModel(saved.network.factory, self.model.pca, self.model.warp)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _unpacked(self, header: str, tensors: dict[str, Tensor]) -> Pricer:
        module = self.model.module if isinstance(self.model, ModuleModel) else None
        if module is not None and not callable(module):
            raise InputError(
                "The checkpoint holds the weights of your own module, and no code. Supply its "
                "class: load_from_checkpoint(path, model=CLASS)."
            )
        on_cpu = {name: tensor.cpu() for name, tensor in tensors.items()}
        return Pricer(**storage.unpack(header, on_cpu, module, "The checkpoint"))

    def _hold(self, pricer: Pricer, like: Tensor) -> None:
        self._parts, self.network, self.scaling = pricer.parts(), pricer.network, pricer.scaling
        self._parameters.pop("weights", None)
        self._modules.pop("copies", None)
        if isinstance(self.network, Network):
            self.weights = nn.Parameter(pricer.weights.to(like, copy=True))
            return
        self.copies = nn.ModuleList(self.network.build(0).to(like) for _ in pricer.weights)
        for copy, row in zip(self.copies, pricer.weights, strict=True):
            fill(copy, row)
