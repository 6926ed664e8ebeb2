"""Overrides in Hydra's grammar, read leniently."""

import re
import shlex
from collections.abc import Iterable
from functools import cache

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from mibench.config.schema import GROUPS
from mibench.errors import MibenchError

# The rest of Hydra's config steers its own job folders, logging and launchers, which are not used.
_USED_HYDRA_KEY = re.compile(
    r"hydra[./]sweeper\b|hydra\.(mode|searchpath|sweep\.dir|job\.(name|config_name|config\..*))$"
)
_PATH_KEY = re.compile(r"(?<!search)path$|(dir|pattern|uri)$")
_WINDOWS_PATH = re.compile(r"([A-Za-z]:|\.\.?|\\)\\")  # C:\a, .\a or \\server\a
_WORD = re.compile(r"(?:[A-Za-z]:\\)?[^\[\]{},:'\"]+")  # a drive's colon is part of its path
_parser = cache(OverridesParser.create)


def parse(texts: Iterable[str], loader: ConfigLoader) -> list[Override]:
    """The overrides; of two for one key, the later. `glob` asks `loader` for a group's options."""
    return reparse(map(_with_quoted_path, texts), loader)


def reparse(texts: Iterable[str], loader: ConfigLoader) -> list[Override]:
    """As `parse`, for overrides that Hydra wrote, whose backslashes are escapes."""
    overrides = {}
    for override in map(_parse, texts):
        override.config_loader = loader
        overrides[override.get_key_element()] = override
    return list(overrides.values())


def _with_quoted_path(text: str) -> str:
    key, _, value = text.partition("=")
    is_path = _PATH_KEY.search(key) or _WINDOWS_PATH.match(value)
    if is_path and value[:1] not in "'\"" and "," not in value and value != "null":
        return f"{key}={quoted(value)}"
    return text


def _parse(text: str) -> Override:
    key, equals, value = text.partition("=")
    if not equals and not re.fullmatch(r"~\w[\w./@-]*", key):
        raise MibenchError(
            f"{text} is neither a command nor an override. Write overrides as key=value; "
            "`mibench --help` lists the commands."
        )
    name = key.lstrip("+~")
    if re.match(r"hydra\b", name) and not _USED_HYDRA_KEY.match(name):
        raise MibenchError(f"{key} has no effect here. Use output_dir, n_jobs or launcher=slurm.")
    if key in ("~model", "~dataset", "~protocol", "~recipe"):
        raise MibenchError(f"A run needs a {name}. Leave out {key}, or write {name}=NAME.")
    if key.lstrip("+") in GROUPS and not value.startswith("{"):
        key = name  # other Hydra programs ask for +experiment=NAME
    for spelling in _spellings(value):
        try:
            return _parser().parse_override(f"{key}{equals}{spelling}")
        except HydraException:
            continue
    raise MibenchError(f"Cannot read {text}. Write key=value, or 'key=[a,b]' with no spaces.")


def _spellings(value: str) -> list[str]:
    """Hydra's grammar refuses accents, ~ and braces unless they are quoted, so try quotes."""
    holds_several = value.startswith(("[", "{")) or ",~" in value  # else ~/a,b is one path

    def quote_if_needed(word: re.Match[str]) -> str:
        if not word[0].isascii() or ("~" in word[0] and holds_several):
            return quoted(word[0])
        return word[0]

    with_quoted_words = _WORD.sub(quote_if_needed, value)
    if value.startswith("["):
        return [value, with_quoted_words]
    return [value, with_quoted_words, quoted(value)]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def as_text(override: Override) -> str:
    """The override as Hydra reads it, with any quotes that were added."""
    assert override.input_line
    return override.input_line


def refuse_sweeps(overrides: Iterable[Override]) -> None:
    for override in overrides:
        if not override.is_sweep_override():
            continue
        key, text = override.get_key_element(), as_text(override)
        remedy = f"Sweep over them with -m {shlex.quote(text)}."
        if key not in GROUPS and "(" not in text:
            remedy = f"Sweep over them with -m {key}=a,b, or write a list as '{key}=[a,b]'."
        raise MibenchError(f"{text} has several values. {remedy}")
