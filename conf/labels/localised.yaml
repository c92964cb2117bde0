# Pathwise away from discontinuities, and a score near them.
_target_: dml_lightning.Localised
width: null  # of the ramps, in deviations of the quantity compared; null tries several
