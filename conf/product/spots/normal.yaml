# spot + spread σ√T z, with z standard normal.
_target_: dml_lightning.NormalSpots
spread: 1.5
test_range: [0.4, 1.6]  # for one asset, in multiples of the spot
