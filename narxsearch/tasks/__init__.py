"""What is asked of a model? A forecast or a free run, each with its folds, windows, checks and default space."""
