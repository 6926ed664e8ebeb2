"""Channels: their names and units, checks of their signals, and which of them are EEG."""
