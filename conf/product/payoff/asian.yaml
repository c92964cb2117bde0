# An option on the arithmetic mean over the dates.
_target_: dml_lightning.Asian
strike: 1.0
kind: call     # or put
digital: false
dates: null    # a list, or a count of even ones; null takes product.steps
weights: null  # of the assets; null takes their mean
state: null       # today's, of a seasoned trade
past_spots: null  # on its past dates, from which the state is found
