"""The optimisers: their settings, Gauss-Newton's steps and SOAP's."""

from dml_lightning.training.optimizers.settings import Adam, GaussNewton, Soap, TorchOptimizer

__all__ = ["Adam", "GaussNewton", "Soap", "TorchOptimizer"]
