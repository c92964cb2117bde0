# A target redemption forward on an exchange rate, with monthly fixings.
defaults:
  - dynamics: black_scholes
  - spots: uniform
  - _self_

_target_: dml_lightning.Product
maturity: ${preset_maturity:1.0}  # unless payoff.dates is a list
dynamics:
  vol: 0.1
  rate: 0.03
  dividend: 0.02  # the foreign rate
spots:
  low: 0.8
  high: 1.2
payoff:
  _target_: tarf.Tarf
  dates: 12
  strike: 1.0
  leverage: 2.0
  target: 0.25
  state: null
  past_spots: null
