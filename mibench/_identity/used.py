"""Settings by dotted key, and which of them a method uses. Only those can change its result."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from mibench._identity.model_spec import ModelSpec, derived_sizes
from mibench.data.channels import NAMED_SETS, hemispheres, mirrored_labels
from mibench.errors import MibenchError
from mibench.models.build import Shape, given_weights
from mibench.settings import BETAS, Config, Method, Preprocess, Range

Choice = dict[str, Any]


def full_key(key: str) -> str:
    """A bare name is the model's."""
    return key if "." in key else f"model.{key}"


def with_choice(method: Method, choice: Choice) -> Method:
    """`method` with the values of `choice`, which are checked."""
    changed: dict[str, Any] = {}
    for key, value in choice.items():
        section, *path = full_key(key).split(".")
        changed[section] = _with_value(
            changed.get(section) or _values(method, section), path, value
        )
    for section, values in changed.items():
        if section != "model":
            changed[section] = getattr(method, section).parse(values, section)
    return method.model_copy(update=changed)


def _values(method: Method, section: str) -> dict[str, Any]:
    values = getattr(method, section)
    return values if isinstance(values, dict) else values.model_dump()


def _with_value(tree: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    tree = tree if isinstance(tree, dict) else {}
    return tree | {path[0]: _with_value(tree.get(path[0]), path[1:], value)}


def candidates(method: Method) -> list[Choice]:
    """Every combination of the listed values, with each range standing as its two ends."""
    values = {
        key: [each.low, each.high] if isinstance(each, Range) else each
        for key, each in (method.search or {}).items()
    }
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def variants(method: Method) -> list[Method]:
    return [with_choice(method, choice) for choice in candidates(method)]


WEIGHT = "loss.weights."
Condition = tuple[list[str], bool, str]  # some keys, whether they are used, and what that needs


def unused_settings(variants: list[Method], traits: list[ModelSpec]) -> dict[str, str]:
    """The keys that none of a search's `variants` uses, each with what it needs.

    `traits` are those of the model, and then of the members of `ensemble.also`.
    """
    first, *others = (unmet(_conditions(method, traits)) for method in variants)
    return {key: need for key, need in first.items() if all(key in each for each in others)}


def needs_validation(method: Method, traits: list[ModelSpec]) -> bool:
    """Whether anything is chosen on, or steered by, validation trials."""
    if method.search or method.ensemble.folds > 1:
        return True
    trainer = method.trainer
    watched = trainer.callbacks or method.loss.rule == "gradapprox"
    chooses = bool(trainer.max_epochs and (trainer.monitor != "last" or watched))
    return any(each.validates or (each.network and chooses) for each in traits)


def unmet(conditions: Iterator[Condition]) -> dict[str, str]:
    needs: dict[str, str] = {}
    for names, is_used, need in conditions:
        if not is_used:
            needs = dict.fromkeys(names, need) | needs
    return needs


def keys(section: str, names: str) -> list[str]:
    return [f"{section}.{name}" for name in names.split()]


def _all_but(method: Method, section: str, names: str = "") -> list[str]:
    fields = type(getattr(method, section)).model_fields
    return [f"{section}.{name}" for name in fields if name not in names.split()]


def _conditions(method: Method, traits: list[ModelSpec]) -> Iterator[Condition]:
    augment, networks = method.augment, [each for each in traits if each.network]
    learning = _all_but(method, "loss", "class_weights rule")
    learning += _all_but(method, "finetune", "enabled")
    yield learning + _all_but(method, "trainer"), bool(networks), "a network, not a classical model"
    trains = method.trainer.max_epochs > 0
    yield learning + _all_but(method, "trainer", "max_epochs"), trains, "trainer.max_epochs above 0"

    yield keys("augment", "n_segments"), augment.recombine > 0, "augment.recombine above 0"
    yield keys("augment", "max_shift"), augment.shift > 0, "augment.shift above 0"
    augments = any(
        [augment.eegsym, augment.recombine, augment.shift, augment.mirror, augment.steps]
    )
    varies = bool(networks) or augments or len(traits) > 1 or traits[0].uses_seed
    yield keys("ensemble", "seeds"), varies, "a model that depends on its seed"
    for name, other in traits[0].requires.items():
        section, _, key = other.partition(".")
        value = _values(method, section).get(key)
        if other.startswith(WEIGHT):
            value = method.loss.weights.get(other.removeprefix(WEIGHT), 1.0)
        yield keys("model", name), bool(value), f"{other} above 0"
    nothing_chosen = "a method that chooses no epoch or setting, as with trainer.monitor=last"
    yield ["validation"], not needs_validation(method, traits), nothing_chosen
    yield from _losses(method, networks)
    yield from _trainer(method, networks)
    yield from _stages(method, traits)


def _losses(method: Method, networks: list[ModelSpec]) -> Iterator[Condition]:
    loss, losses = method.loss, {name for each in networks for name in each.losses}
    for name in loss.weights:
        is_used = name in losses and method.trainer.max_epochs > 0
        spellings = [f"{WEIGHT}{name}", *keys("loss", BETAS.get(name, ""))]
        yield spellings, is_used, f"a model with a {name} loss"
    yield keys("loss", "alpha"), loss.rule == "alphagrad", "loss=alphagrad"
    yield keys("loss", "warmup_epochs equal_windows"), loss.rule == "gradapprox", "loss=gradapprox"


def _trainer(method: Method, networks: list[ModelSpec]) -> Iterator[Condition]:
    trainer, schedule = method.trainer, method.trainer.schedule
    optimizer = keys("trainer", "optimizer lr weight_decay schedule min_lr plateau_patience")
    takes_ours = not all(each.own_optimizer for each in networks)
    yield [*optimizer, "finetune.lr"], takes_ours, "a model without its own configure_optimizers"
    has_floor = schedule in ("plateau", "cosine")
    yield keys("trainer", "min_lr"), has_floor, "trainer.schedule=plateau or cosine"
    yield keys("trainer", "plateau_patience"), schedule == "plateau", "trainer.schedule=plateau"
    yield keys("trainer", "ties"), trainer.monitor == "accuracy", "trainer.monitor=accuracy"
    yield keys("trainer", "patience"), trainer.monitor != "last", "trainer.monitor=loss or accuracy"
    stops = trainer.patience is not None and trainer.monitor != "last"
    yield keys("trainer", "min_delta"), stops, "early stopping by trainer.patience"
    yield keys("trainer", "min_epochs"), stops or bool(trainer.callbacks), "early stopping"
    plain = not all(each.adapts for each in networks)
    yield keys("trainer", "shuffle balanced"), plain, "a network that does not adapt to sessions"
    yield keys("trainer", "shuffle"), not trainer.balanced, "trainer.balanced=false"


def _stages(method: Method, traits: list[ModelSpec]) -> Iterator[Condition]:
    finetune, models = (
        method.finetune,
        zip([method.model, *method.ensemble.also], traits, strict=True),
    )
    weights = [given_weights(config) for config, each in models if each.network]
    all_layers = not all(weights) or finetune.layers == "all"
    yield keys("finetune", "layers"), any(weights), "model.weights"
    from_scratch = "model.weights=null; with weights, finetune's is used"
    yield keys("trainer", "lr batch_size"), not all(weights), from_scratch
    yield (
        keys("finetune", "lr batch_size"),
        finetune.enabled or any(weights),
        "finetune.enabled=true",
    )
    second_stage = keys("finetune", "head_epochs max_epochs pretrain_on_target")
    yield second_stage, finetune.enabled, "finetune.enabled=true"
    yield ["finetune.head_epochs", "loss.alpha"], all_layers, "finetune.layers=all"


Settings = dict[str, Any]

SECTIONS = {*Method.model_fields, "protocol"} - {"seed"}
# They say how a result is computed or watched, or act only through the trials that they yield.
INCIDENTAL = {
    *("trainer.threads", "trainer.accelerator", "trainer.logger", "trainer.checkpoint_minutes"),
    *("preprocess.exclude", "preprocess.bad_trials", "protocol.pretrain"),
}


@dataclass(frozen=True)
class DataInfo:
    """What the data decide about the settings."""

    ch_names: list[str]
    classes: list[str]
    n_times: int | None = None
    continuous: bool = True  # some trials are cut from continuous recordings
    overlapping: bool = True  # some trials share samples
    n_subjects: int = 1

    def shape(self, steps: Preprocess) -> Shape | None:
        """A shape like that of each fold, to build a model with."""
        if not self.n_times:
            return None
        sizes = len(self.ch_names), self.n_times, len(self.classes)
        return Shape(*sizes, steps.sfreq, self.ch_names, self.n_subjects - 1, steps.edges)


def dotted(sections: dict[str, Any]) -> Settings:
    settings: Settings = {}
    for section, values in sections.items():
        if isinstance(values, dict):
            settings |= {f"{section}.{name}": value for name, value in values.items()}
        else:
            settings[section] = values
    weights = settings.pop("loss.weights", None) or {}
    return settings | {f"{WEIGHT}{name}": weight for name, weight in weights.items()}


def differing(first: Settings, second: Settings) -> list[str]:
    return [key for key in first | second if first.get(key) != second.get(key)]


def used_settings(
    config: Config, traits: list[ModelSpec], facts: DataInfo, cache_dir: Path | None = None
) -> tuple[Settings, dict[str, str]]:
    """The settings that are used, each in one spelling; and for each unused one, what it needs.

    `traits` are those of the model, and then of the members of `ensemble.also`.
    """
    sections = config.model_dump(mode="json", include=SECTIONS)
    search = {full_key(key): values for key, values in (sections.pop("search") or {}).items()}
    terms = {name: 1.0 for each in traits for name in each.losses if name not in BETAS}
    sections["loss"]["weights"] = terms | sections["loss"]["weights"]
    settings = dotted(sections)
    unused = unused_settings(variants(config), traits) | unmet(_data_conditions(config, facts))
    used = {key: value for key, value in settings.items() if key not in {*unused, *INCIDENTAL}}
    sizes = _sizes(used, len(facts.ch_names), len(facts.classes), cache_dir)
    if not sizes.keys() & search.keys():
        used = _with_sizes(used, sizes)
    used = {key: value for key, value in used.items() if key not in search}
    used |= _window(config, facts) | {f"search.{key}": each for key, each in search.items()}
    return used, unused


def searched_keys(config: Config) -> list[str]:
    return [full_key(key) for key in config.search or {}]


def _window(config: Config, facts: DataInfo) -> Settings:
    steps = config.preprocess
    names = [name for name, channels in NAMED_SETS.items() if channels == facts.ch_names]
    tmax = steps.tmin + facts.n_times / steps.sfreq if facts.n_times else steps.tmax
    return {
        "preprocess.channels": names[0] if names else facts.ch_names,
        "preprocess.tmax": tmax and round(tmax, 6),
        "preprocess.band": list(steps.band) if steps.band and any(steps.band) else None,
        "preprocess.align": steps.align or "none",
    }


def spelt_out(
    settings: Settings, n_chans: int, n_classes: int, cache_dir: Path | None = None
) -> Settings:
    """`settings` with one spelling for each of the model's sizes that has several."""
    return _with_sizes(settings, _sizes(settings, n_chans, n_classes, cache_dir))


def _sizes(settings: Settings, n_chans: int, n_classes: int, cache_dir: Path | None) -> Settings:
    model = {k.removeprefix("model."): v for k, v in settings.items() if k.startswith("model.")}
    return dotted({"model": derived_sizes(model, n_chans, n_classes, cache_dir)})


def _with_sizes(settings: Settings, sizes: Settings) -> Settings:
    return {k: v for k, v in (settings | sizes).items() if v is not None or k not in sizes}


def _can_mirror(facts: DataInfo) -> bool:
    try:
        hemispheres(facts.ch_names)
    except MibenchError:
        return False
    return mirrored_labels(facts.classes) is not None


def _data_conditions(config: Config, facts: DataInfo) -> Iterator[Condition]:
    """The settings whose effect the data or the protocol decide."""
    steps, protocol = config.preprocess, config.protocol
    yield keys("preprocess", "order causal continuous"), any(steps.band or ()), "preprocess.band"
    yield keys("preprocess", "continuous"), steps.causal, "preprocess.causal=true"
    yield keys("preprocess", "continuous"), facts.continuous, "continuous recordings"
    rejects = bool(steps.reject) or steps.reject_marked
    yield keys("preprocess", "reject_test"), rejects, "preprocess.reject or reject_marked"
    yield keys("protocol", "purge"), facts.overlapping, "trials that overlap"
    if protocol["name"] == "holdout":
        yield keys("protocol", "seed"), bool(protocol.get("shuffle")), "protocol.shuffle=true"
    if protocol["name"] == "transfer":
        yield keys("finetune", "pretrain_on_target"), False, "protocol=multi_source or calibration"
    yield keys("augment", "mirror"), _can_mirror(facts), "a symmetric montage, and opposite classes"
    draws = any(isinstance(values, Range) for values in (config.search or {}).values())
    yield ["search_trials"], draws, "a range in search"
