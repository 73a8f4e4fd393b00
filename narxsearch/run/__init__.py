"""How does one search go from start to end? Its folder, state, budget, schedule and outputs."""
