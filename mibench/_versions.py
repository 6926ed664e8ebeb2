"""The results versions of mibench's components.

Raise a component's version whenever a change gives other results for the same settings. A model,
loss rule, protocol or dataset has its version in `results_version`, and the steps that they share
have theirs here. `make seal` copies all of them into `sealed.json`, from which they are read, so
that a finished command does not have to import the models.
"""

from collections.abc import Iterable

from mibench.code import _modules

STEPS = {
    "preprocessing": 1,
    "steps": 1,  # those of `mibench.steps`, and how any step is applied
    "alignment": 2,
    "rejection": 2,
    "splitting": 1,
    "training": 1,  # of networks
    "classical fitting": 1,
    "augmentation": 1,
    "fine-tuning": 1,
    "ensemble": 1,
    "search": 1,
    "prediction": 1,
    "scoring": 1,
}


def current(components: Iterable[str]) -> dict[str, int]:
    return {name: _modules.sealed()["versions"].get(name, 1) for name in components}


def raised(components: Iterable[str]) -> dict[str, int]:
    """The versions of those `components` that are above 1. Only these enter a digest."""
    return {name: version for name, version in current(components).items() if version > 1}
