# Integrate the jumps out, then differentiate pathwise.
_target_: dml_lightning.Conditional
gamma: false
