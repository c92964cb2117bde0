"""From a product or a label file to a pricer, in one call."""

from typing import Any

from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.sampling import Sampling
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.products.product import Product
from dml_lightning.training.data import FileData, LabelData, SimulatedData
from dml_lightning.training.loss import Loss
from dml_lightning.training.model import Model
from dml_lightning.training.module import DifferentialModule
from dml_lightning.training.optimizers import Optimizer
from dml_lightning.training.trainer import make_trainer, quiet_lightning


def fit(
    module: DifferentialModule, data: LabelData, progress: bool = False, **trainer: Any
) -> Pricer:
    """Fit `module` to `data`. Further keywords go to Lightning's Trainer."""
    runner = make_trainer(module.optimizer.epochs, progress, **trainer)
    with quiet_lightning():
        runner.fit(module, datamodule=data)
    return module.pricer()


def train(
    product: Product | LabelFile,
    *,
    estimator: Estimator | None = None,
    sampling: Sampling | None = None,
    samples: int | None = None,
    paths: int = 10,
    seed: int = 0,
    replications: int = 1,
    model: Model | None = None,
    optimizer: Optimizer | None = None,
    loss: Loss | None = None,
    progress: bool = False,
    **trainer: Any,
) -> Pricer:
    """Make labels, audit them and fit them. Whatever is left out follows the tuned recipe.

    `samples` is by default 1,024 for a product of one input, 16,384 for one of several, and
    every row of a file.

    >>> from dml_lightning import BlackScholes, Digital, Product
    >>> pricer = train(Product(BlackScholes(vol=0.2), Digital(strike=1.0)))
    >>> pricer.predict([1.0]).price.round(2)
    array([0.46])
    """
    data: LabelData
    if isinstance(product, LabelFile):
        data = FileData(product, samples, replications, (estimator.order and 2) if estimator else 2)
    else:
        if samples is None:
            samples = 1024 if len(product.inputs) == 1 else 16_384
        simulation = Simulation(product, estimator, sampling, samples, paths, seed, replications)
        data = SimulatedData(simulation, progress)
    return fit(DifferentialModule(model, optimizer, loss, seed), data, progress, **trainer)
