# A put.
defaults:
  - call
  - _self_

kind: put
