# Pathwise deltas with each jump replaced by a ramp; biased.
_target_: dml_lightning.Smoothed
width: 1.0  # in multiples of σ√T
