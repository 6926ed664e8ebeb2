"""What a report says of `model.weights`, whose whole path would not fit a table."""

from collections.abc import Iterable
from pathlib import PureWindowsPath

from mibench.errors import MibenchError
from mibench.models.build import weight_settings
from mibench.runs.store import StoredRun
from mibench.storage import digest
from mibench.training.weights import RELEASED

LONGEST_NAME = 24


def has_stored_weights(run: StoredRun) -> bool:
    try:
        return bool(weight_settings(run.config))
    except MibenchError:  # only a class that is given `weights` is looked for
        return True


def weights_are_released(run: StoredRun) -> bool:
    """A method's identity knows a copy of the released file, whatever its name."""
    return run.method.settings.get("model.weights") == RELEASED


def weights_name(setting: str) -> str:
    """The file's or folder's name. A fold's comes after its run's."""
    parts = list(PureWindowsPath(setting).parts) or [setting]  # which splits at either slash
    while len(parts) > 1 and parts[-1] in ("decoder", "decoder.json", "decoder.safetensors"):
        parts.pop()
    if len(parts) > 2 and parts[-2] == "folds":
        return f"{_cut(parts[-3], 14)}/{_cut(parts[-1], 10)}"
    return _cut(parts[-1], LONGEST_NAME)


def distinct_weights_names(settings: Iterable[str]) -> dict[str, str]:
    names = {setting: weights_name(setting) for setting in settings}
    taken = list(names.values())
    return {
        setting: name if taken.count(name) == 1 else f"{name} ({digest(setting)[:6]})"
        for setting, name in names.items()
    }


def _cut(name: str, length: int) -> str:
    return name if len(name) <= length else f"{name[:6]}…{name[7 - length :]}"
