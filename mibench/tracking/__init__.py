"""MLflow's view of the stored runs. A failure here costs a warning, never a result."""
