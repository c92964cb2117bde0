# A worst-of autocallable note of notional 1.
_target_: dml_lightning.Autocall
fixings: 1.0     # in the spot's units; one number, or one for each asset
trigger: 1.0     # this and the next two are shares of the fixings
knock_in: 0.7
put_strike: 1.0
coupon: 0.02     # for each date up to the redemption
dates: null      # how many dates it watches; null is every step
