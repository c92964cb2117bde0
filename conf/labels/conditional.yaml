# Integrate the discontinuities out, then differentiate pathwise.
_target_: dml_lightning.Conditional
gamma: false
cross_gamma: null  # gammas off the diagonal too; null takes them up to 32 assets
