"""Settings by dotted key, and which of them can change a result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from mibench.data.channels import NAMED_SETS
from mibench.models.build import Shape
from mibench.settings import Augment, Config, Method, Range
from mibench.training.augment import Augmenter
from mibench.training.idle import Condition, idle_settings, keys, unmet
from mibench.training.search import full_key, variants
from mibench.training.traits import Traits

Settings = dict[str, Any]

SECTIONS = {*Method.model_fields, "protocol"} - {"seed"}
# They say how a result is computed or watched, or act only through the trials that they yield.
INCIDENTAL = {
    *("trainer.threads", "trainer.accelerator", "trainer.logger", "trainer.checkpoint_minutes"),
    *("preprocess.exclude", "preprocess.bad_trials", "protocol.pretrain"),
}


@dataclass(frozen=True)
class Facts:
    """What the data decide about the settings."""

    ch_names: list[str]
    classes: list[str]
    n_times: int | None = None
    continuous: bool = True  # some trials are cut from continuous recordings
    overlapping: bool = True  # some trials share samples


def dotted(sections: dict[str, Any]) -> Settings:
    settings: Settings = {}
    for section, values in sections.items():
        if isinstance(values, dict):
            settings |= {f"{section}.{name}": value for name, value in values.items()}
        else:
            settings[section] = values
    return settings


def differing(first: Settings, second: Settings) -> list[str]:
    return [key for key in first | second if first.get(key) != second.get(key)]


def acting_settings(
    config: Config, traits: list[Traits], facts: Facts
) -> tuple[Settings, dict[str, str]]:
    """The settings that act, each in one spelling; and for each idle one, what it needs.

    `traits` are those of the model, and then of the members of `ensemble.also`.
    """
    sections = config.model_dump(mode="json", include=SECTIONS)
    search = {full_key(key): values for key, values in (sections.pop("search") or {}).items()}
    settings = dotted(sections)
    # That a model ignores our optimizer is read off its code, which is too unsure to skip a run.
    traits = [replace(each, own_optimizer=False) for each in traits]
    idle = idle_settings(variants(config), traits) | unmet(_conditions(config, facts))
    acting = {key: value for key, value in settings.items() if key not in {*idle, *INCIDENTAL}}
    if not {"model.f1", "model.width"} & search.keys():
        acting = spelt_out(acting, len(facts.ch_names), len(facts.classes))
    acting = {key: value for key, value in acting.items() if key not in search}
    acting |= _window(config, facts) | {f"search.{key}": each for key, each in search.items()}
    return acting, idle


def searched_keys(config: Config) -> list[str]:
    return [full_key(key) for key in config.search or {}]


def _window(config: Config, facts: Facts) -> Settings:
    steps = config.preprocess
    names = [name for name, channels in NAMED_SETS.items() if channels == facts.ch_names]
    tmax = steps.tmin + facts.n_times / steps.sfreq if facts.n_times else steps.tmax
    return {
        "preprocess.channels": names[0] if names else facts.ch_names,
        "preprocess.tmax": tmax and round(tmax, 6),
        "preprocess.band": list(steps.band) if steps.band and any(steps.band) else None,
        "preprocess.align": steps.align or "none",
    }


def spelt_out(settings: Settings, n_chans: int, n_classes: int) -> Settings:
    """`settings` with one spelling for a network size that has several."""
    settings, target = dict(settings), settings.get("model._target_", "")
    network = target.rpartition(".")[2] if target.startswith("mibench.") else ""
    if network in ("MIN2Net", "MIN2NetV2"):
        original = n_chans if n_classes == 2 else 64
        default = original if network == "MIN2Net" else n_chans * n_classes // 2
        size = settings.get("model.latent_dim") or default
        settings["model.latent_dim"] = n_chans if size == "channels" else size
    if network == "EEGNet" or (network == "WMB" and settings.get("model.backbone") == "eegnet"):
        f1, width = settings.get("model.f1") or 16, settings.get("model.width") or 1
        if isinstance(f1, int) and isinstance(width, int | float):
            settings.pop("model.width", None)
            settings["model.f1"] = round(f1 * width)
    return settings


def _conditions(config: Config, facts: Facts) -> Iterator[Condition]:
    """As in `training/idle.py`, for the settings whose effect the data or the protocol decide."""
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
    shape = Shape(len(facts.ch_names), 1, len(facts.classes), 1, facts.ch_names)
    mirrors = Augmenter(Augment(mirror=1), shape, facts.classes).active
    yield keys("augment", "mirror"), mirrors, "a symmetric montage, and opposite classes"
    draws = any(isinstance(values, Range) for values in (config.search or {}).values())
    yield ["search_trials"], draws, "a range in search"
