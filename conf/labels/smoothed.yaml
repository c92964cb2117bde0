# Pathwise deltas with each discontinuity as a ramp; biased.
_target_: dml_lightning.Smoothed
width: 1.0  # in multiples of σ√T
