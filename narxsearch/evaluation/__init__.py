"""How good is one candidate? Splits of the rows, scores, metrics and baselines."""
