"""A file for each architecture. `build.build_model` makes one from its config."""
