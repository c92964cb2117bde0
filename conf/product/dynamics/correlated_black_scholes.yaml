# Black-Scholes with a correlation of 0.5.
defaults:
  - black_scholes
  - _self_

correlation: 0.5
