"""How does a model get into MLflow: from a search, and as a new version from a refit?"""
