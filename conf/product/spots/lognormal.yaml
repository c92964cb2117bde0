# spot × exp(spread z - spread²/2), with z standard normal.
_target_: dml_lightning.LognormalSpots
spread: 0.3
test_range: [0.4, 1.6]  # for one asset, in multiples of the spot
