"""Which candidate comes next? The specification, the space, the starting portfolio and Optuna."""
