# Central differences on common random numbers.
_target_: finite_differences.FiniteDifferences
bump: 0.01
