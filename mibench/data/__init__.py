"""From a source's recordings to preprocessed, cached trials."""
