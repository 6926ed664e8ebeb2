"""Keeping credentials out of all that is written or printed."""

import re

_USER = re.compile(r"(?<=://)[^\s?#]*@|(?<=://)[^\s/]*@|(?<=://)[^\s/:]+:(?!\d+(/|$))\S*@")
_QUERY = re.compile(r"(?i)([?&;][\w-]*(?:password|passwd|pwd|token|secret|key|sig\w*)=)[^&;\s'\"]*")


def redact(text: str) -> str:
    """`text` with *** for the user, password and tokens of every address in it."""
    return _QUERY.sub(r"\1***", _USER.sub("***@", text))
