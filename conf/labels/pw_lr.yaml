# Pathwise deltas and hybrid gammas, for a continuous payoff.
_target_: dml_lightning.PathwiseLikelihoodRatio
control_variate: false  # take the score, times a fitted baseline, off the labels
