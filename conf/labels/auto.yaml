# The best unbiased estimator for the product (the default).
_target_: dml_lightning.Auto
candidates: null  # your own estimators, as in [{_target_: CLASS}], to compete on a pilot run
