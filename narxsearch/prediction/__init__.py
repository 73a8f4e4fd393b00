"""What does a model say of the user's rows? Forecasts, free runs and backtests as tables, and learning online."""
