"""Runs: planned from a config, executed fold by fold, stored as files, shown in MLflow."""
