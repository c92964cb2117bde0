# spot × exp(spread z - spread²/2), with z standard normal. With no spread, several assets are drawn together over a box.
_target_: dml_lightning.LognormalSpots
spread: null      # null is 0.3 for one asset, with more spots where a short maturity or a low vol makes gamma high
test_range: null  # in multiples of the spot: one asset's test points, or that box. null is [0.4,1.6]
