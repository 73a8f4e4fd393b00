"""What do the networks read? Tables as aligned arrays: roles, features, transforms and lags."""
