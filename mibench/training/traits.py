"""What a model's class says about which settings reach it."""

import dis
import inspect
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from types import CodeType
from typing import Any

from mibench.code import load_code
from mibench.code.imports import is_ours
from mibench.code.release import sealed
from mibench.errors import MibenchError
from mibench.settings import Loss, Method, locate
from mibench.storage import digest, read_json, write_json


@dataclass(frozen=True)
class Traits:
    """The defaults describe a model of which nothing is known, so that every setting counts."""

    network: bool = True
    losses: list[str] = field(default_factory=lambda: list(Loss().weights))
    defaults: dict[str, Any] = field(default_factory=dict)  # of its constructor
    own_optimizer: bool = False  # as far as its code shows
    validates: bool = True  # its own code may read the validation trials
    # To each session, by its unlabelled trials. None if only the built model can tell.
    adapts: bool | None = None
    built_ins: list[str] = field(default_factory=list)  # mibench's models whose code it runs


def traits_of(method: Method, cache_dir: Path | None = None) -> list[Traits]:
    """Of the model, and then of the members of `ensemble.also`.

    They are remembered in `cache_dir`, so that a finished command need not import PyTorch.
    """
    traits = []
    for model in (method.model, *method.ensemble.also):
        target = model.get("_target_", "")
        try:
            traits.append(_recall(target, cache_dir) if cache_dir else _inspect(locate(target)))
        except (MibenchError, TypeError, ValueError):
            # A stored run's class may be out of reach, and a new run's is checked later.
            traits.append(Traits())
    return traits


def _recall(target: str, cache_dir: Path) -> Traits:
    code = load_code([target, f"{__name__}.Traits"]), sealed()["modules"]
    memo = cache_dir / "models" / f"{digest([target, code])}.json"
    with suppress(MibenchError):
        return Traits(**read_json(memo))
    traits = _inspect(locate(target))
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
        own_fit = not model_class.fit.__module__.startswith("mibench.")
        built_ins = _built_ins(model_class, Classical)
        return Traits(False, [], defaults, validates=own_fit, adapts=False, built_ins=built_ins)

    from mibench.models.base import Network
    from mibench.training.extensions import makes_own_optimizer, reads_validation

    losses = list(getattr(model_class, "loss_names", ["classification"]))
    owner = getattr(getattr(model_class, "losses", None), "__module__", "mibench.")
    if not owner.startswith("mibench."):
        losses = Traits().losses  # it may choose them when it is built
    own_optimizer, validates = makes_own_optimizer(model_class), reads_validation(model_class)
    adapts = getattr(model_class, "adapts_to_sessions", False)
    built_ins = _built_ins(model_class, Network)
    if not issubclass(model_class, Network):
        built_ins.append("External")
    elif _decides_when_built(model_class, "adapts_to_sessions"):
        adapts = None
    return Traits(True, losses, defaults, own_optimizer, validates, adapts, built_ins)


def _decides_when_built(model_class: type, name: str) -> bool:
    """Whether `name` is a property, or is set by a user's method or a function that it calls."""
    if hasattr(inspect.getattr_static(model_class, name), "__get__"):
        return True
    pending = [each for base in model_class.__mro__ for each in vars(base).values()]
    visited = set()
    while pending:
        function = pending.pop()
        function = getattr(function, "__func__", function)
        if not inspect.isfunction(function) or function in visited:
            continue
        visited.add(function)
        if (function.__module__ or "").partition(".")[0] in ("mibench", "torch", "lightning"):
            continue
        if _assigns(function.__code__, name):
            return True
        pending += map(function.__globals__.get, function.__code__.co_names)
        pending.append(getattr(function, "__wrapped__", None))
    return False


def _assigns(code: CodeType, name: str) -> bool:
    if "setattr" in code.co_names and name in code.co_consts:
        return True
    steps = dis.get_instructions(code)
    return any(step.opname == "STORE_ATTR" and step.argval == name for step in steps) or any(
        _assigns(inner, name) for inner in code.co_consts if isinstance(inner, CodeType)
    )


def _built_ins(model_class: type, base: type) -> list[str]:
    """The nearest built-in class of `model_class`, and the built-in models that it imports."""
    classes = [each for each in model_class.__mro__ if is_ours(each.__module__)][:1]
    if not is_ours(model_class.__module__):
        names = vars(inspect.getmodule(model_class) or model_class).values()
        classes += [each for each in names if inspect.isclass(each) and is_ours(each.__module__)]
    return sorted({each.__name__ for each in classes if issubclass(each, base)})
