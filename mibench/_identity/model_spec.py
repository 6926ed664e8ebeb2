"""What a model declares about itself, remembered so that a finished command need not import it."""

import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mibench.code import load_code
from mibench.code._modules import is_ours, sealed
from mibench.errors import MibenchError
from mibench.models.build import Shape, build_model, is_classical, is_estimator, model_settings
from mibench.settings import Loss, Method, locate
from mibench.storage import digest, read_json, write_json


@dataclass(frozen=True)
class ModelSpec:
    """The facts of `models.base.Network`, for one config of any model.

    The defaults describe a model of which nothing is known, so that every setting counts.
    """

    network: bool = True
    losses: list[str] = field(default_factory=lambda: list(Loss().weights))
    defaults: dict[str, Any] = field(default_factory=dict)  # of its constructor
    own_optimizer: bool = False  # set by a caller who has seen it ignore mibench's optimizer
    validates: bool = True  # its own code may read the validation trials
    adapts: bool = False  # to each session, by its unlabelled trials
    built_ins: list[str] = field(default_factory=list)  # mibench's models whose code it runs
    title: str = ""
    citations: list[str] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)
    requires: dict[str, str] = field(default_factory=dict)
    reference_rank: int = 0
    uses_seed: bool = False  # of a classical model: its fit may draw at random
    trains_on_unlabelled: bool = False  # the signals of the test trials


def specs_of(
    method: Method, cache_dir: Path | None = None, shape: Shape | None = None
) -> list[ModelSpec]:
    """Of the model, and then of the members of `ensemble.also`.

    With the data's `shape`, a network is built, which shows the facts that its `__init__` sets.
    """
    specs = []
    for config in (method.model, *method.ensemble.also):
        try:
            specs.append(ModelSpec(**_remembered(_inspect, config, cache_dir, shape)))
        except (MibenchError, TypeError, ValueError):
            # A stored run's class may be out of reach, and a new run's is checked later.
            specs.append(ModelSpec())
    return specs


def derived_sizes(
    config: dict[str, Any], n_chans: int, n_classes: int, cache_dir: Path | None = None
) -> dict[str, Any]:
    """The model's sizes that have several spellings, each in one. None stands for no setting."""
    try:
        return _remembered(_derive, config, cache_dir, n_chans, n_classes)
    except (MibenchError, TypeError, ValueError):
        return {}


def _remembered(
    ask: Callable[..., dict[str, Any]], config: dict[str, Any], cache_dir: Path | None, *data: Any
) -> dict[str, Any]:
    if cache_dir is None:
        return ask(config, *data)
    targets = [each.get("_target_", "") for each in (config, *_nested(config))]
    code = load_code([*targets, f"{__name__}.ModelSpec"]), sealed()["modules"]
    memo = cache_dir / "models" / f"{digest([ask.__name__, config, repr(data), code])}.json"
    with suppress(MibenchError):
        return read_json(memo)
    answer = ask(config, *data)
    with suppress(OSError):
        write_json(memo, answer)
    return answer


def _nested(config: dict[str, Any]) -> list[dict[str, Any]]:
    """The settings that are configs themselves, such as a backbone's."""
    return [each for each in config.values() if isinstance(each, dict) and "_target_" in each]


def _derive(config: dict[str, Any], n_chans: int, n_classes: int) -> dict[str, Any]:
    model_class = locate(config.get("_target_", ""))
    if "derived_sizes" not in vars(model_class):
        return {}
    return model_class.derived_sizes(_defaults(model_class) | config, n_chans, n_classes)


def _defaults(model_class: type) -> dict[str, Any]:
    defaults = {}
    for name, parameter in inspect.signature(model_class).parameters.items():
        with suppress(TypeError):
            defaults[name] = json.loads(json.dumps(parameter.default))
    return defaults


def _inspect(config: dict[str, Any], shape: Shape | None) -> dict[str, Any]:
    model_class = locate(config.get("_target_", ""))
    defaults = _defaults(model_class)
    settings = defaults | model_settings(config)

    def fact(name: str, default: Any, inherited: bool = True) -> Any:
        """A class attribute, or what a static method of that name makes of the settings."""
        if not (inherited or name in vars(model_class)):
            return default
        value = getattr(model_class, name, default)
        is_static = isinstance(inspect.getattr_static(model_class, name, None), _STATIC)
        return value(settings) if is_static else default if callable(value) else value

    network = not is_classical(config)
    spec = ModelSpec(
        network=network,
        losses=[],
        defaults=defaults,
        validates=fact("uses_validation", False),
        uses_seed=fact("uses_seed", is_estimator(model_class)),
        built_ins=_built_ins(model_class, network),
        # A subclass must not pass for its parent, and may give a setting another meaning.
        title=fact("title", "", inherited=False),
        requires=fact("requires", {}, inherited=False),
        reference_rank=fact("reference_rank", 0, inherited=False),
        citations=[cited] if isinstance(cited := fact("citations", []), str) else list(cited),
        figures=list(fact("figures", [])),
    )
    if not network:
        return asdict(spec)
    from mibench.models.base import Network

    facts = asdict(spec) | _of_network(model_class, config, shape)
    for inner in _nested(config):  # a network inside this one brings its code and its papers
        if isinstance(found := locate(inner["_target_"]), type) and issubclass(found, Network):
            theirs = _inspect(inner, None)
            for name in ("built_ins", "citations", *([] if shape else ["losses"])):
                facts[name] = list(dict.fromkeys(facts[name] + theirs[name]))
    return facts


_STATIC = (staticmethod, classmethod)
_FLAGS = {"adapts": "adapts_to_sessions", "trains_on_unlabelled": "trains_on_unlabelled"}


def _of_network(model_class: Any, config: dict[str, Any], shape: Shape | None) -> dict[str, Any]:
    import torch

    if shape:
        with suppress(Exception), torch.random.fork_rng([]):  # the method's check tells the error
            built: Any = build_model(config, shape)
            flags = {fact: bool(getattr(built, name)) for fact, name in _FLAGS.items()}
            return {"losses": list(built.loss_names), **flags}
    owner = next((each for each in model_class.__mro__ if "losses" in vars(each)), None)
    losses = list(getattr(model_class, "loss_names", ["classification"]))
    if owner and "loss_names" not in vars(owner):  # so it may choose them when it is built
        losses += ModelSpec().losses
    flags = {fact: getattr(model_class, name, False) is True for fact, name in _FLAGS.items()}
    return {"losses": list(dict.fromkeys(losses)), **flags}


def _built_ins(model_class: type, is_network: bool) -> list[str]:
    """The nearest built-in class of `model_class`, and the built-in models that it imports."""
    classes = [each for each in model_class.__mro__ if is_ours(each.__module__)][:1]
    wrapper = ["External"] * (is_network and not classes) + ["Estimator"] * is_estimator(
        model_class
    )
    if not is_ours(model_class.__module__):
        names = vars(inspect.getmodule(model_class) or model_class).values()
        classes += [each for each in names if inspect.isclass(each) and is_ours(each.__module__)]
    return sorted({each.__name__ for each in classes if hasattr(each, "classify")}) + wrapper
