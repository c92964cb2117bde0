# An option on the arithmetic mean over the dates.
_target_: dml_lightning.Asian
strike: 1.0
kind: call     # or put
digital: false
dates: null    # how many dates it watches; null is every step
weights: null  # of the assets; null takes their mean
