# Adds a penalty on negative gamma, for a price that is convex in each spot.
terms:
  negative_gamma:
    _target_: dml_lightning.NegativeGamma
    weight: 1.0  # times the mean square of the negative gammas, beside the price's squared error
