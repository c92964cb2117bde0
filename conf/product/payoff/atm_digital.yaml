# A digital struck at 1.
defaults:
  - digital
  - _self_

strike: 1.0
