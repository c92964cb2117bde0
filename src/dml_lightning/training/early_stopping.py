"""Early stopping whose least gain suits any unit of price."""

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping

LEAST_GAIN = 5e-3  #: share of the best score


class RelativeEarlyStopping(EarlyStopping):
    """Lightning's `EarlyStopping`, for which a gain counts if it is 0.5% of the best score.

    A fixed `min_delta` is in the price's units, and 0 counts the gains of a fit that has ended.
    """

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._set_min_delta()
        super().on_train_epoch_end(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._set_min_delta()
        super().on_validation_end(trainer, pl_module)

    def _set_min_delta(self) -> None:
        gain = LEAST_GAIN * self.best_score.nan_to_num(0, 0, 0).abs().item()
        self.min_delta = gain if self.mode == "max" else -gain  # Lightning keeps it signed
