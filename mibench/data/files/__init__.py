"""A lab's own recordings, read by settings alone."""

from mibench.data.files.source import Files

__all__ = ["Files"]
