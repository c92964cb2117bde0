# A worst-of autocallable note of notional 1.
_target_: dml_lightning.Autocall
fixings: 1.0     # in the spot's units; one number, or one for each asset
trigger: 1.0     # this and the next two are shares of the fixings
knock_in: 0.7
put_strike: 1.0
coupon: 0.02     # for each date up to the redemption
dates: null      # a list, or a count of even ones; null takes product.steps
non_call: 0      # how many of the first dates cannot redeem
coupon_barrier: null  # a phoenix pays the coupon on each date above it
memory: false    # and with it those that were missed
missed_coupons: 0
knock_in_daily: false
knocked_in: false
state: null       # today's, of a seasoned trade
past_spots: null  # on its past dates, from which the state is found
