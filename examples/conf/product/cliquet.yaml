# A cliquet with calendar dates, under local volatility.
defaults:
  - dynamics: local_vol
  - _self_

_target_: dml_lightning.Product
today: 2026-12-21
payoff:
  _target_: cliquet.Cliquet
  dates: [2027-03-19, 2027-06-18, 2027-09-17, 2027-12-17]
  cap: 0.05
  floor: -0.05
  state: null
  past_spots: null
