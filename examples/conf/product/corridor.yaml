# A corridor note under Black-Scholes.
defaults:
  - dynamics: black_scholes
  - _self_

_target_: dml_lightning.Product
maturity: 1.0
steps: 4
paths: 100
payoff:
  _target_: corridor.corridor
  _partial_: true
  low: 0.9
  high: 1.2
  coupon: 0.25
