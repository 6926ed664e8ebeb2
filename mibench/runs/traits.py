"""What a model's class says about which settings reach it."""

import inspect
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mibench.code import load_code, sealed
from mibench.errors import MibenchError
from mibench.settings import Loss, locate
from mibench.storage import digest, read_json, write_json


@dataclass(frozen=True)
class Traits:
    """The defaults describe a model of which nothing is known, so that every setting counts."""

    network: bool = True
    losses: list[str] = field(default_factory=lambda: list(Loss().weights))
    defaults: dict[str, Any] = field(default_factory=dict)  # of its constructor
    own_optimizer: bool = False


def traits_of(target: str, cache_dir: Path) -> Traits:
    """Remembered in `cache_dir`, so that a finished command need not import PyTorch."""
    memo = cache_dir / "models" / f"{digest([target, load_code([target]), sealed()['bytes']])}.json"
    with suppress(MibenchError):
        return Traits(**read_json(memo))
    try:
        traits = _inspect(locate(target))
    except (MibenchError, TypeError, ValueError):
        return Traits()  # a stored run's model may be out of reach; a new run's is checked later
    with suppress(OSError):
        write_json(memo, asdict(traits))
    return traits


def _inspect(model_class: type) -> Traits:
    from mibench.models.classical import Classical

    defaults = {}
    for name, parameter in inspect.signature(model_class).parameters.items():
        with suppress(TypeError):
            defaults[name] = json.loads(json.dumps(parameter.default))
    if issubclass(model_class, Classical):
        return Traits(False, [], defaults)

    from mibench.training.extensions import makes_own_optimizer

    losses = list(getattr(model_class, "loss_names", ["classification"]))
    owner = getattr(getattr(model_class, "losses", None), "__module__", "mibench.")
    if not owner.startswith("mibench."):
        losses = Traits().losses  # it may choose them when it is built
    return Traits(True, losses, defaults, makes_own_optimizer(model_class))
