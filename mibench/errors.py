"""The errors that a user is meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class MibenchError(Exception):
    """Bad input or a failed step. The message names the cause and the remedy."""


class DivergedError(MibenchError):
    """A loss turned NaN or infinite."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known word; empty if none is."""
    nearest = get_close_matches(word, list(known), n=1)
    return f" Did you mean {nearest[0]}?" if nearest else ""
