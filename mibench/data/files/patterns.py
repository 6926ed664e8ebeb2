"""The names in `dataset.pattern` and `dataset.event_file`."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from mibench.data.files.sidecars import stem_of
from mibench.errors import MibenchError

FIELDS = ("subject", "session", "run", "label")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression for whole names, with a group for each field."""
    if re.search(r"\{\w+\}\{\w+\}", pattern):
        raise MibenchError(
            f"dataset.pattern={pattern} does not say where one field ends and the next begins. "
            "Give one of them a width, as in {subject:2}."
        )
    text = unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./")
    if re.search(r"\{\w+\}\*|(?<!\*)\*\{\w+\}", text):
        raise MibenchError(
            f"dataset.pattern={pattern} does not say where a field ends and * begins. Put the "
            "character that parts them in between, or give a width, as in {subject:2}."
        )
    regex = ""
    for token in re.split(r"(\{[^{}]*\}|\[!?\w[\w-]*\]|\*\*/|\*|\?)", text):
        if token.startswith("{"):
            regex += _field(token, regex)
        elif re.fullmatch(r"\[!?\w[\w-]*\]", token):
            # Brackets also stand for themselves, as in OpenViBE's names.
            regex += f"(?:{_one_of(token)}|{re.escape(token)})"
        else:
            regex += _WILDCARDS.get(token, re.escape(token))
    return re.compile(regex, re.IGNORECASE)


def _one_of(token: str) -> str:
    characters = token.replace("[!", "[^/")
    try:
        return re.compile(characters).pattern
    except re.error:  # no range of characters, so it can only be meant as it stands
        return re.escape(token)


def _field(token: str, before: str) -> str:
    name, _, form = token[1:-1].partition(":")
    if name not in FIELDS or not ("|" in form or re.fullmatch(r"([1-9][0-9]*)?", form)):
        raise MibenchError(
            f"dataset.pattern has the unknown field {token}. Use {{subject}}, {{session}}, "
            "{run} or {label}, with a width as in {subject:2} if need be."
        )
    if f"<{name}>" in before:
        return f"(?P={name})"
    if "|" in form:
        return f"(?P<{name}>{'|'.join(map(re.escape, form.split('|')))})"
    return f"(?P<{name}>[^/]{{{form}}})" if form else f"(?P<{name}>[^/]+?)"


def event_file_of(path: Path, template: str, fields: Mapping[str, str], root: Path) -> Path:
    """The file that `template` names for a recording: beside it, or else below `root`."""
    values = {**fields, "stem": stem_of(path)}

    def fill(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise MibenchError(
                f"dataset.event_file has the field {match[0]}, which the name {path.name} does "
                f"not give. Use {', '.join(f'{{{name}}}' for name in values)}, or add it to "
                "dataset.pattern."
            )
        return values[match[1]]

    name = re.sub(r"\{(\w+)(?::[^{}]*)?\}", fill, template.replace("\\", "/"))
    places = [folder / Path(name).expanduser() for folder in (path.parent, root)]
    return next(filter(Path.is_file, places), places[0])
