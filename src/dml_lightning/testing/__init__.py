"""Hold an estimator to its claim of no bias, in your own tests."""

from dml_lightning.testing.claims import hold_each_to_claim, hold_to_claim
from dml_lightning.testing.trial import LIMIT, EachInput, Trial

__all__ = ["LIMIT", "EachInput", "Trial", "hold_each_to_claim", "hold_to_claim"]
