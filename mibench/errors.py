"""The errors that a user is meant to see."""

import sys
from collections.abc import Iterable
from difflib import get_close_matches

MAX_PATH = 260  # Windows' limit, unless long paths are enabled


class MibenchError(Exception):
    """Bad input or a failed step. The message names the cause and the remedy."""


class DivergedError(MibenchError):
    """A loss turned NaN or infinite."""


def remedy_for(error: OSError) -> str:
    """A sentence on what to do about a file that could not be read or written."""
    if sys.platform == "win32":
        if isinstance(error, PermissionError):
            return (
                "Close any program that uses it, such as Excel or Python, or check its permissions."
            )
        if len(str(error.filename)) >= MAX_PATH - 12:  # a folder must leave room for a file's name
            return "The path may be too long. Use a shorter one, or enable long paths in Windows."
    return "Check the path, its permissions and the free space."


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known word; empty if none is."""
    known = list(known)
    nearest = [each for each in known if each.casefold() == word.casefold() and each != word]
    nearest = nearest or get_close_matches(word, known, n=1)
    return f" Did you mean {nearest[0]}?" if nearest else ""
