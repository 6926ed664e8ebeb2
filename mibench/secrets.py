"""Keeping credentials out of all that is written or printed."""

import re
from pathlib import Path
from urllib.parse import unquote

import yaml

from mibench.storage import write_text

_SECRET_KEY = r"[\w-]*(?:password|passwd|pwd|token|secret|key|sig|signature|odbc_connect)"
# People paste passwords unescaped, so one may hold any of @ / ? # and, in a setting, spaces.
_SECRETS = [
    re.compile(r"://([^\s/]*)@"),
    re.compile(r"://(?!\w:[/\\])([^\s/:]*:\S*)@"),
    re.compile(r"(?:\A|uri[:=] ?['\"]?)[\w+.-]+://([^\s/:]*:(?!\d+\b).*)@"),
    re.compile(rf"(?i)[?&;]{_SECRET_KEY}=([^&\s'\"]+)"),
]


def redact(text: str) -> str:
    """`text` with *** for the user, password and tokens of every address in it."""
    shown, position = [], 0
    for start, end in _spans(text):
        if start > position:
            shown += [text[position:start], "***"]
        position = max(position, end)
    return "".join(shown) + text[position:]


def redact_message(message: str, address: str) -> str:
    """As `redact`, for a library's message that may quote pieces of `address`'s credentials."""
    secrets = {address[start:end].split(":", 1)[-1] for start, end in _spans(address)}
    secrets |= {unquote(secret) for secret in secrets}
    # A parser that stumbles over a password quotes the piece that it took for a host or port.
    secrets |= {piece for secret in secrets for piece in re.split(r"[@/?#:\s]", secret)}
    message = redact(message)
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        message = re.sub(rf"(?i)(?<![a-z0-9]){re.escape(secret)}(?![a-z0-9])", "***", message)
    return message


def redact_config(file: Path) -> None:
    """Take the credentials out of a stored config.yaml; early releases wrote them."""
    text = file.read_text("utf-8")
    if "://" not in text:
        return
    settings = yaml.safe_load(text)
    uri = settings.get("tracking", {}).get("uri")
    if uri and redact(uri) != uri:
        settings["tracking"]["uri"] = redact(uri)
        write_text(file, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))


def _spans(text: str) -> list[tuple[int, int]]:
    return sorted(match.span(1) for pattern in _SECRETS for match in pattern.finditer(text))
