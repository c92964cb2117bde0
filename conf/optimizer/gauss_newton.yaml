# Levenberg-Marquardt, which stops by itself (the default).
_target_: dml_lightning.GaussNewton
epochs: 200              # the most steps
tolerance: 0.05          # stop once a step lowers the labels' χ² by less
weight_decay: 0.05
curvature_samples: 8192  # the most samples in a step's matrix; all enter its gradient
