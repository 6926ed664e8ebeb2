"""Losses, and the rules that weight a model's several losses."""
