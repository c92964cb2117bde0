# Levenberg-Marquardt, which stops by itself (the default).
_target_: dml_lightning.GaussNewton
epochs: 200              # the most steps
tolerance: null          # stop once a step lowers the labels' χ² by less; null chooses
weight_decay: null       # null chooses
curvature_samples: null  # the most samples in a step's matrix; null chooses
