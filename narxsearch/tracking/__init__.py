"""Where are trials recorded? The journal, and the process that feeds MLflow from it."""
