# Scrambled Sobol spots and stratified paths (the default).
_target_: dml_lightning.Sobol
bridge: true
leading_direction: true
