"""What must be in the environment before MLflow is imported, or it reports to its makers."""

NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
