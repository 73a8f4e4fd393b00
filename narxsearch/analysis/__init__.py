"""How does a model behave about an operating point? Its equilibrium, gains, poles and responses."""
