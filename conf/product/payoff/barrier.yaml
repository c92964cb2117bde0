# An option knocked in or out on any date but the last.
_target_: dml_lightning.Barrier
strike: 1.0
barrier: 0.85
direction: down  # or up
knock: out     # or in
kind: call     # or put
digital: false
dates: null    # how many dates it watches; null is every step
weights: null  # of the assets; null takes their mean
