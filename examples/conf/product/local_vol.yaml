# A digital under local volatility.
defaults:
  - payoff: atm_digital
  - _self_

_target_: dml_lightning.Product
maturity: 1.0
steps: 8
paths: 100
dynamics:
  _target_: dml_lightning.Euler
  drift: {_target_: local_vol.drift, _partial_: true}
  diffusion: {_target_: local_vol.diffusion, _partial_: true}
  rate: 0.02
  vol: 0.2
  skew: 0.4
