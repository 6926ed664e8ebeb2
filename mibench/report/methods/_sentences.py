"""The settings that a sentence may speak of, and the sentences on how a model learned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mibench.report.papers import DATASETS, LOSS_RULES, Citation, cite, cite_dataset
from mibench.report.results import SIZE, short_key
from mibench.report.wording import (
    has_stored_weights,
    is_call,
    listed,
    override_value,
    step_name,
    weights_are_released,
)
from mibench.runs.store import StoredRun

OPTIMIZERS = {"adam": "Adam", "adamw": "AdamW", "adadelta": "Adadelta"}
KEPT_EPOCH = {
    "loss": "the epoch of lowest validation loss",
    "accuracy": "the epoch of highest validation accuracy",
    "last": "the last epoch",
}
LAYERS = {"last": "only the last layer", "all": "all layers"}
LOSSES = {"loss.beta1": "reconstruction", "loss.beta2": "metric", "loss.beta3": "classification"}
AUGMENTATIONS = {
    "augment.eegsym": "EEGSym's perturbations",
    "augment.recombine": "recombination of segments",
    "augment.shift": "time shifts",
    "augment.mirror": "mirroring",
}


@dataclass(frozen=True)
class Sentence:
    text: str  # without its full stop, which follows the citations
    references: list[Citation] = field(default_factory=list)


@dataclass(frozen=True)
class UsedSettings:
    """The settings that `run` uses. `search` or a pick among `peers` may give one several."""

    run: StoredRun
    peers: Sequence[StoredRun]  # itself included

    @classmethod
    def within(cls, row: Sequence[StoredRun], run: StoredRun) -> "UsedSettings":
        """Cells that use other settings did other things, and need sentences of their own."""
        keys = run.method.settings.keys()
        return cls(run, [each for each in row if each.method.settings.keys() == keys])

    @property
    def keys(self) -> list[str]:
        return [key.removeprefix("search.") for key in self.run.method.settings]

    @property
    def validates(self) -> bool:
        """Whether its folds had validation trials."""
        return bool(self.run.scores["val_accuracy"].notna().any())

    def __contains__(self, key: str) -> bool:
        return key in self.keys

    def is_ever_but(self, key: str, value: Any) -> bool:
        """Whether `key` is used, and may have another value than `value`."""
        return any(each != value for run in self.peers for each in _options(run, key))

    def text(self, key: str, names: Mapping[str, str] | None = None) -> str:
        """Such as `0.01`, or `0.01 or 0.001 by validation`. `names` has words for some values."""
        options = [each for run in self.peers for each in _options(run, key)]
        if not (words := list(dict.fromkeys(_written(key, each) for each in options))):
            return ""
        text = listed([(names or {}).get(word, word) for word in words], "or")
        if len(words) > 1 or f"search.{key}" in self.run.method.settings:
            return f"{text} by validation"
        return text


@dataclass(frozen=True)
class _Span:
    low: float
    high: float


def _options(run: StoredRun, key: str) -> list[Any]:
    """Empty where `key` is unused."""
    settings = run.method.settings
    if key in settings:
        return [settings[key]]
    space = settings.get(f"search.{key}", [])
    return [_Span(space["low"], space["high"])] if isinstance(space, dict) else space


def _written(key: str, value: Any) -> str:
    if isinstance(value, _Span):
        return f"{value.low:g} to {value.high:g}"
    return f"{value:g}" if isinstance(value, float) else override_value(key, value)


def is_untrained(acting: UsedSettings) -> bool:
    return "trainer.max_epochs" in acting and not _trains_network(acting)


def _trains_network(acting: UsedSettings) -> bool:
    return acting.is_ever_but("trainer.max_epochs", 0)


def model_settings(acting: UsedSettings) -> Sentence | None:
    steps = step_names(acting, "model.steps")
    left_out = ["model._target_", "model.references", *["model.steps"] * bool(steps)]
    if has_stored_weights(acting.run):
        left_out.append("model.weights")
    settings = [
        f"{short_key(key)}={acting.text(key)}"
        for key in acting.keys
        if key.startswith("model.") and key not in left_out and acting.is_ever_but(key, None)
    ]
    if steps:
        settings.insert(0, f"the steps {listed(steps)}")
    return Sentence(f"the model had {listed(settings)}") if settings else None


def starting_weights(acting: UsedSettings) -> Sentence | None:
    if not has_stored_weights(acting.run):
        return None
    weights = "its authors' released weights"
    if not weights_are_released(acting.run):
        weights = "stored weights"
    subject = "the model"
    if "trainer.batch_size" in acting:  # which only networks without such weights use
        subject = "part of the ensemble"
    if is_untrained(acting):
        return Sentence(f"{subject} used {weights}")
    layers = acting.text("finetune.layers", LAYERS)
    text = f"{subject} started from {weights}, and training changed {layers}"
    if "trainer.batch_size" in acting:
        text += f" of it ({', '.join(_steps(acting, 'finetune'))})"
    return Sentence(text)


def _steps(acting: UsedSettings, section: str) -> list[str]:
    names = {f"{section}.lr": "learning rate", f"{section}.batch_size": "batch size"}
    return [f"{name} {acting.text(key)}" for key, name in names.items() if key in acting]


def training(acting: UsedSettings) -> Sentence:
    if is_untrained(acting):
        return Sentence("no network was trained or tuned")
    if not _trains_network(acting):
        tuning = (
            "tuning, if it has any, on validation trials" if acting.validates else "nothing tuned"
        )
        if acting.is_ever_but("model.param_grid", None):
            tuning = "its param_grid searched by 3-fold cross-validation within those trials"
        return Sentence(f"the pipeline was fitted to training trials, with {tuning}")
    options = _steps(acting, "trainer") or _steps(acting, "finetune")
    for key, name, off in (
        ("trainer.schedule", "schedule", "constant"),
        ("trainer.weight_decay", "weight decay", 0),
        ("trainer.max_epochs", "epoch limit", None),
        ("trainer.patience", "early stopping with patience", None),
    ):
        if acting.is_ever_but(key, off):
            options.append(f"{name} {acting.text(key, {'null': 'none'})}")
    optimizer = acting.text("trainer.optimizer", OPTIMIZERS)
    kept = acting.text("trainer.monitor", KEPT_EPOCH)
    text = f"networks were trained with {optimizer} ({', '.join(options)}), keeping {kept}"
    if acting.is_ever_but("trainer.average_epochs", 1):
        text += f", with weights averaged over {acting.text('trainer.average_epochs')} epochs"
    if acting.run.method.code or acting.is_ever_but("trainer.callbacks", []):
        text += ", unless custom hooks or callbacks changed this"
    return Sentence(text)


def stages(acting: UsedSettings) -> Sentence | None:
    config, done = acting.run.config, []
    second_stage = acting.is_ever_but("finetune.enabled", False)
    if is_untrained(acting) or not (config.pretrain or second_stage):
        return None
    if acting.run.method.settings.get(SIZE) == 0:
        return Sentence("the model learned from the other subjects alone, with no second stage")
    where = ""
    if second_stage and acting.is_ever_but("finetune.enabled", True):
        where = ", where this was chosen on the validation trials"
    if not _trains_network(acting):
        text = "the tested subject's training trials weighed about as much as all others"
        return Sentence(text + where)
    if config.pretrain:
        names = (DATASETS.get(each["name"], each["name"]) for each in config.pretrain)
        source, target = listed(dict.fromkeys(names)), "this dataset's training subjects"
    else:
        subjects = {"true": "all subjects", "false": "the other subjects"}
        source = acting.text("finetune.pretrain_on_target", subjects)
        target = "the tested subject's training trials"
    if acting.is_ever_but("finetune.head_epochs", 0):
        done.append(f"epoch limit {acting.text('finetune.head_epochs')} for the last layer alone")
    if acting.is_ever_but("finetune.max_epochs", 0):
        done.append(f"epoch limit {acting.text('finetune.max_epochs')}")
    text = f"the model was pre-trained on {source}"
    if done:
        options = ", ".join([*_steps(acting, "finetune"), ", then ".join(done)])
        text += f", and then fine-tuned on {target} ({options})"
    elif second_stage:
        text += f", and never trained on {target} alone"
    references = [each for entry in config.pretrain for each in cite_dataset(entry["dataset"])]
    return Sentence(text + where, references)


def losses(acting: UsedSettings) -> Sentence | None:
    if not _trains_network(acting):
        return None
    run, keys_of = acting.run, {name: key for key, name in LOSSES.items() if key in acting}
    # An early release did not store the terms, and own code may choose them only when it is built.
    specs = run.models if "models" in run.info or not run.method.code else []
    terms = list(dict.fromkeys(name for spec in specs for name in spec.losses))
    has_symbols = set(terms) <= set(LOSSES.values())  # those of the MIN2Net paper
    weights = []
    for name in terms:
        key = keys_of.get(name, f"loss.weights.{name}")
        symbol = f"{short_key(key)}=" if has_symbols and name in keys_of else ""
        weights.append(f"{symbol}{acting.text(key) or 1} ({name})")
    if acting.is_ever_but("loss.rule", "fixed"):
        rule = acting.text("loss.rule", LOSS_RULES | {"fixed": "fixed weights"})
        keys = [key for key in ("loss.alpha", "loss.warmup_epochs") if key in acting]
        settings = [f"{key.removeprefix('loss.')}={acting.text(key)}" for key in keys] + weights
        text = f"the losses were weighted by {rule}, as in the AlphaGrad paper"
        text += f", with {listed(settings)}" if settings else ""
        return Sentence(text, cite("chaisaen2025"))
    if set(terms) <= {"classification"}:
        return None
    return Sentence(f"the loss {'weights were' if terms[1:] else 'weight was'} {listed(weights)}")


def augmentation(acting: UsedSettings) -> Sentence | None:
    used = [
        f"{name} (probability {acting.text(key)})"
        for key, name in AUGMENTATIONS.items()
        if acting.is_ever_but(key, 0)
    ]
    used += step_names(acting, "augment.steps")
    if is_untrained(acting) or not used:
        return None
    return Sentence(f"training trials were augmented by {listed(used)}")


def step_names(acting: UsedSettings, key: str) -> list[str]:
    """Each step of the setting `key`, as its class or function with its arguments."""
    if f"search.{key}" in acting.run.method.settings:
        return [f"steps chosen on the validation trials from {acting.text(key)}"]
    steps = acting.run.method.settings.get(key)
    return [step_name(step) for step in steps if is_call(step)] if isinstance(steps, list) else []


def prediction(acting: UsedSettings) -> Sentence | None:
    texts = {
        "predict.mirror": "averaged with those of its mirror image",
        "predict.recenter": "centred on the median of its test session, which assumes balanced "
        "classes",
    }
    done = [
        text + ", where this was chosen on the validation trials" * acting.is_ever_but(key, True)
        for key, text in texts.items()
        if acting.is_ever_but(key, False)
    ]
    return Sentence(f"each trial's logits were {listed(done)}") if done else None


def ensemble(acting: UsedSettings) -> Sentence | None:
    nouns = {"ensemble.seeds": "seeds", "ensemble.folds": "rotations of the validation set"}
    kinds = [
        f"{acting.text(key)} {noun}" for key, noun in nouns.items() if acting.is_ever_but(key, 1)
    ]
    for each in acting.run.method.settings.get("ensemble.also", []):
        kinds.append(f"an added {each['_target_'].rpartition('.')[2]} model")
    return Sentence(f"an ensemble averaged predictions over {listed(kinds)}") if kinds else None
