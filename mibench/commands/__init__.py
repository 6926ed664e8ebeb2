"""The commands, each with a function that adds its arguments and one that runs it."""
