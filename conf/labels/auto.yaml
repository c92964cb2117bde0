# The best unbiased estimator for the product (the default).
_target_: dml_lightning.Auto
