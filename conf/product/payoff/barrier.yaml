# An option knocked in or out on any date but the last.
_target_: dml_lightning.Barrier
strike: 1.0
barrier: 0.85
direction: down  # or up
knock: out     # or in
kind: call     # or put
digital: false
dates: null    # a list, or a count of even ones; null takes product.steps
weights: null  # of the assets; null takes their mean
watch_expiry: false
monitoring: null      # discrete (null) or continuous
second_barrier: null  # on the other side
rebate: 0.0           # a knock-out pays it when hit; a knock-in at maturity, if never hit
rebate_at_expiry: false
state: null       # today's, of a seasoned trade
past_spots: null  # on its past dates, from which the state is found
