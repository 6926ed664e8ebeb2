"""A sentence of a methods paragraph, and the settings that it may speak of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mibench.report.overrides import override_value
from mibench.report.references import Reference
from mibench.report.wording import listed
from mibench.runs.store import StoredRun


@dataclass(frozen=True)
class Sentence:
    text: str  # without its full stop, which follows the citations
    references: list[Reference] = field(default_factory=list)


@dataclass(frozen=True)
class Acting:
    """The settings that act in `run`. `search` or a pick among `peers` may give one many values."""

    run: StoredRun
    peers: Sequence[StoredRun]  # itself included

    @classmethod
    def within(cls, row: Sequence[StoredRun], run: StoredRun) -> "Acting":
        """Cells in which other settings act did other things, and need sentences of their own."""
        keys = run.method.settings.keys()
        return cls(run, [each for each in row if each.method.settings.keys() == keys])

    @property
    def keys(self) -> list[str]:
        return [key.removeprefix("search.") for key in self.run.method.settings]

    @property
    def validates(self) -> bool:
        """Whether its folds had validation trials."""
        return bool(self.run.scores["val_accuracy"].notna().any())

    def __contains__(self, key: str) -> bool:
        return key in self.keys

    def is_ever_but(self, key: str, value: Any) -> bool:
        """Whether `key` acts, and may have another value than `value`."""
        return any(each != value for run in self.peers for each in _options(run, key))

    def text(self, key: str, names: Mapping[str, str] | None = None) -> str:
        """Such as `0.01`, or `0.01 or 0.001 by validation`. `names` has words for some values."""
        options = [each for run in self.peers for each in _options(run, key)]
        words = list(dict.fromkeys(_written(key, each) for each in options))
        text = listed([(names or {}).get(word, word) for word in words], "or")
        if len(words) > 1 or f"search.{key}" in self.run.method.settings:
            return f"{text} by validation"
        return text


@dataclass(frozen=True)
class _Span:
    low: float
    high: float


def _options(run: StoredRun, key: str) -> list[Any]:
    """Empty where `key` is idle."""
    settings = run.method.settings
    if key in settings:
        return [settings[key]]
    space = settings.get(f"search.{key}", [])
    return [_Span(space["low"], space["high"])] if isinstance(space, dict) else space


def _written(key: str, value: Any) -> str:
    if isinstance(value, _Span):
        return f"{value.low:g} to {value.high:g}"
    return f"{value:g}" if isinstance(value, float) else override_value(key, value)
