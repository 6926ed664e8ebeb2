"""Settings by dotted key, and which of them can change a result."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mibench._identity.choices import full_key, variants
from mibench._identity.model_spec import ModelSpec, derived_sizes
from mibench._identity.unused import Condition, keys, unmet, unused_settings
from mibench.data.channels import NAMED_SETS, hemispheres, mirrored_labels
from mibench.errors import MibenchError
from mibench.models.build import Shape
from mibench.settings import Config, Method, Preprocess, Range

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
    return settings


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
    settings = dotted(sections)
    unused = unused_settings(variants(config), traits) | unmet(_conditions(config, facts))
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


def _conditions(config: Config, facts: DataInfo) -> Iterator[Condition]:
    """As in `unused.py`, for the settings whose effect the data or the protocol decide."""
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
