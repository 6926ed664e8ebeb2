"""Counts and lists in running text."""

from collections.abc import Iterable


def counted(number: int, noun: str) -> str:
    """`1 fold`, `5 folds`."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(names: Iterable[str], conjunction: str = "and") -> str:
    """`a`, `a and b`, `a, b and c`."""
    *first, last = names
    return f"{', '.join(first)} {conjunction} {last}" if first else last
