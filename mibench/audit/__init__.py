"""Whether a run decodes motor imagery: cheap controls, removals and a verdict."""
