"""Settings by dotted key, and which of them can change a result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mibench.data.channels import NAMED_SETS
from mibench.models.build import Shape
from mibench.runs.traits import Traits
from mibench.settings import Augment, Config, Method
from mibench.training.augment import Augmenter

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
    """The settings that act, each in one spelling; and for each idle one, the reason.

    `traits` are those of the model, and then of the members of `ensemble.also`.
    """
    sections = config.model_dump(mode="json", include=SECTIONS)
    search = {_full_key(key): values for key, values in (sections.pop("search") or {}).items()}
    settings = dotted(sections)
    idle: dict[str, str] = {}
    for reason, patterns in _Rules(settings, search, traits, facts).all():
        for key in settings:
            if key in patterns or f"{key.partition('.')[0]}.*" in patterns:
                idle.setdefault(key, reason)
    acting = {key: value for key, value in settings.items() if key not in {*idle, *INCIDENTAL}}
    if not {"model.f1", "model.width"} & search.keys():
        acting = spelt_out(acting, len(facts.ch_names), len(facts.classes))
    acting = {key: value for key, value in acting.items() if key not in search}
    acting |= _window(config, facts) | {f"search.{key}": each for key, each in search.items()}
    return acting, idle


def _full_key(key: str) -> str:
    return key if "." in key else f"model.{key}"


def searched_keys(config: Config) -> list[str]:
    return [_full_key(key) for key in config.search or {}]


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


Rule = tuple[str, list[str]]  # why, and the keys that are idle; `section.*` is all of a section


@dataclass(frozen=True)
class _Rules:
    """When a setting is idle. A setting that no rule names acts."""

    settings: Settings
    search: Settings
    traits: list[Traits]
    facts: Facts

    def can_be(self, key: str, *values: Any) -> bool:
        return key in self.search or self.settings[key] in values

    def is_on(self, key: str) -> bool:
        return key in self.search or bool(self.settings.get(key))

    def all(self) -> Iterator[Rule]:
        yield from self._data()
        yield from self._augmentation()
        if any(each.network for each in self.traits):
            yield from self._losses()
            yield from self._trainer()
            yield from self._stages()
        else:
            yield from self._classical()
        if not any(isinstance(values, dict) for values in self.search.values()):
            yield "search has no range to draw from", ["search_trials"]

    def _data(self) -> Iterator[Rule]:
        if not any(self.settings["preprocess.band"] or ()):
            filtering = ["preprocess.order", "preprocess.causal", "preprocess.continuous"]
            yield "there is no band to filter", filtering
        if not self.is_on("preprocess.causal"):
            yield "the filter is not causal", ["preprocess.continuous"]
        if not self.facts.continuous:
            yield "the data are epochs", ["preprocess.continuous"]
        if not (self.is_on("preprocess.reject") or self.is_on("preprocess.reject_marked")):
            yield "no trial is rejected", ["preprocess.reject_test"]
        if not self.facts.overlapping:
            yield "no trials overlap", ["protocol.purge"]
        if self.settings["protocol.name"] == "holdout" and not self.is_on("protocol.shuffle"):
            yield "the trials are split in order", ["protocol.seed"]

    def _augmentation(self) -> Iterator[Rule]:
        if not self.is_on("augment.recombine"):
            yield "augment.recombine is 0", ["augment.n_segments"]
        if not self.is_on("augment.shift"):
            yield "augment.shift is 0", ["augment.max_shift"]
        shape = Shape(len(self.facts.ch_names), 1, len(self.facts.classes), 1, self.facts.ch_names)
        if not Augmenter(Augment(mirror=1), shape, self.facts.classes).active:
            yield "these trials have no mirror image", ["augment.mirror"]

    def _classical(self) -> Iterator[Rule]:
        used = ("loss.class_weights", "loss.rule", "finetune.enabled")
        others = [key for key in self.settings if key.startswith(("loss.", "finetune."))]
        unused = ["trainer.*", *(key for key in others if key not in used)]
        yield "a classical model is fitted in one step", unused
        kinds = ("eegsym", "recombine", "shift", "mirror")
        if len(self.traits) == 1 and not any(self.is_on(f"augment.{kind}") for kind in kinds):
            yield "a classical model is the same for every seed", ["ensemble.seeds"]

    def _losses(self) -> Iterator[Rule]:
        losses = {name for each in self.traits for name in each.losses}
        if "reconstruction" not in losses:
            yield "the model has no reconstruction loss", ["loss.beta1"]
        if "metric" not in losses:
            yield "the model has no metric loss", ["loss.beta2"]
        is_min2net = self.settings.get("model._target_", "").startswith("mibench.models.min2net.")
        if is_min2net and not self.is_on("loss.beta2"):
            yield "loss.beta2 is 0", ["model.margin"]
        if not self.can_be("loss.rule", "alphagrad"):
            yield "only loss=alphagrad uses it", ["loss.alpha"]
        if not self.can_be("loss.rule", "gradapprox"):
            yield "only loss=gradapprox uses it", ["loss.warmup_epochs", "loss.equal_windows"]

    def _trainer(self) -> Iterator[Rule]:
        if not self.can_be("trainer.schedule", "plateau"):
            yield "only trainer.schedule=plateau uses it", ["trainer.plateau_patience"]
        if not self.can_be("trainer.schedule", "plateau", "cosine"):
            yield "only the plateau and cosine schedules use it", ["trainer.min_lr"]
        if all(each.own_optimizer for each in self.traits if each.network):
            names = ("optimizer", "lr", "weight_decay", "schedule", "min_lr", "plateau_patience")
            unused = ["finetune.lr", *(f"trainer.{name}" for name in names)]
            yield "the model has its own configure_optimizers", unused
        chooses = self.can_be("trainer.monitor", "loss", "accuracy")
        if not chooses:
            yield "trainer.monitor=last never stops early", ["trainer.patience"]
        if not (chooses and self.is_on("trainer.patience")):
            yield "nothing stops training early", ["trainer.min_delta"]
            if not self.is_on("trainer.callbacks"):
                yield "nothing stops training early", ["trainer.min_epochs"]
        if not self.can_be("trainer.monitor", "accuracy"):
            yield "only trainer.monitor=accuracy uses it", ["trainer.ties"]
        if not self.can_be("trainer.balanced", False):
            yield "balanced batches are always drawn at random", ["trainer.shuffle"]

    def _stages(self) -> Iterator[Rule]:
        models = [{"weights": self.settings.get("model.weights")}, *self.settings["ensemble.also"]]
        pairs = zip(models, self.traits, strict=True)
        given = [
            bool(m.get("weights")) and "weights" not in t.defaults for m, t in pairs if t.network
        ]
        if not any(given):
            yield "there are no model.weights", ["finetune.layers"]
        if all(given):
            reason = "given weights learn by finetune.lr and finetune.batch_size"
            yield reason, ["trainer.lr", "trainer.batch_size"]
        if all(given) and not self.can_be("finetune.layers", "all"):
            yield "only the last layer learns", ["finetune.head_epochs", "loss.alpha"]
        if not self.is_on("finetune.enabled"):
            unused = ["finetune.head_epochs", "finetune.max_epochs", "finetune.pretrain_on_target"]
            if not any(given):
                unused += ["finetune.lr", "finetune.batch_size"]
            yield "finetune.enabled is false", unused
        if self.settings["protocol.name"] == "transfer":
            yield "protocol=transfer pre-trains on other datasets", ["finetune.pretrain_on_target"]
