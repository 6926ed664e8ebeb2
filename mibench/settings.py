"""The typed settings of a run. After adding one or changing a default, run `make seal`."""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_serializer,
    field_validator,
    model_validator,
)

from mibench._defaults import CURRENT, FIRST, first_defaults, with_changed_defaults
from mibench._garbage import importing
from mibench.errors import MibenchError
from mibench.secrets import redact

UserPath = Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())]
Share = Annotated[float, Field(gt=0, lt=1)]
Probability = Annotated[float, Field(ge=0, le=1)]
# The settings of a model, dataset or protocol, which its own class checks.
_Component = Annotated[
    dict[str, Any], AfterValidator(lambda config: with_changed_defaults(config, CURRENT))
]


class Section(BaseModel):
    """A group of settings that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False
    )

    @classmethod
    def parse(cls, values: dict[str, Any], prefix: str = "") -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise MibenchError(explain(error, prefix)) from None

    @classmethod
    def parse_stored(cls, values: dict[str, Any], prefix: str = "") -> Self:
        """Parse settings from a stored file, in which an absent setting has its first default."""
        return cls.parse(cls._as_stored(values) if isinstance(values, dict) else values, prefix)

    @classmethod
    def _as_stored(cls, values: dict[str, Any]) -> dict[str, Any]:
        for owner in cls._owners():
            values = with_changed_defaults(values, FIRST, owner)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Section) and isinstance(values.get(name, {}), dict):
                values[name] = field.default._as_stored(values.get(name, {}))
            elif name in values:
                values[name] = _components_as_stored(values[name])
        return values

    @classmethod
    def _owners(cls) -> list[str]:
        return [each.__name__ for each in cls.__mro__ if each.__module__.startswith("mibench.")]

    def digested(self, exclude: set[str] | None = None) -> dict[str, Any]:
        """The values that a digest covers: those that differ from their first defaults."""
        first = {k: v for owner in self._owners()[::-1] for k, v in first_defaults(owner).items()}
        changed, covered = self.changed(exclude), {}
        for name, value in self.model_dump(mode="json", exclude=exclude).items():
            if isinstance(type(self).model_fields[name].default, Section):
                if inner := getattr(self, name).digested():
                    covered[name] = inner
            elif value != first[name] if name in first else name in changed:
                covered[name] = value
        return covered

    def changed(self, exclude: set[str] | None = None) -> dict[str, Any]:
        """The values that differ from the defaults."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude=exclude)


def _components_as_stored(value: Any) -> Any:
    if isinstance(value, list):
        return [_components_as_stored(each) for each in value]
    if not isinstance(value, dict):
        return value
    inner = {name: _components_as_stored(each) for name, each in value.items()}
    return with_changed_defaults(inner, FIRST)


def explain(error: ValidationError, prefix: str = "") -> str:
    """The first fault, in terms of the key that the user wrote."""
    fault = error.errors()[0]
    names = [part for part in fault["loc"] if isinstance(part, str) and "[" not in part]
    names = [name for name in names if name != "bool"]  # like those with "[", a union's member
    depth = (1 if prefix else 2) + ("weights" in names[:2])  # `loss.weights` has keys of its own
    key = ".".join(filter(None, [prefix, *names[:depth]]))
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"There is no setting {key}. `mibench --cfg job` lists the settings."
    if fault["type"].startswith("missing") and isinstance(fault["loc"][-1], str):
        return f"{key} has no value. Add {key}=... to the command."
    return f"{key}={fault['input']!r} is not valid. {fault['msg']}."


_GIVEN_CLASSES: dict[str, type] = {}


def target_for(given: type) -> str:
    """A `_target_` for a class. It holds in this process even if no import leads to the class."""
    target = f"{given.__module__}.{given.__qualname__}"
    if getattr(sys.modules.get(given.__module__), given.__qualname__, None) is given:
        _GIVEN_CLASSES.pop(target, None)
    else:
        _GIVEN_CLASSES[target] = given
    return target


def instantiate(config: dict[str, Any], key: str) -> Any:
    """Call the `_target_` of `config`, which is part of the setting `key`, with its other items."""

    def argument(value: Any) -> Any:
        if isinstance(value, dict) and "_target_" in value:
            return instantiate(value, key)
        return [argument(each) for each in value] if isinstance(value, list) else value

    if not (isinstance(config, dict) and isinstance(config.get("_target_"), str)):
        raise MibenchError(f"{key} names no class in {config}. Add _target_:package.Class.")
    target = locate(config["_target_"])
    arguments = {name: argument(value) for name, value in config.items() if name != "_target_"}
    try:
        return target(**arguments)
    except Exception as error:
        reason = " ".join(str(error).split())
        raise MibenchError(
            f"{key}: cannot make {config['_target_']} ({reason}). Check its arguments, and that "
            "what it needs is installed."
        ) from error


def targets_in(value: Any) -> list[str]:
    """Every `_target_` in some settings, at any depth."""
    if isinstance(value, dict):
        own = [value["_target_"]] if isinstance(value.get("_target_"), str) else []
        return own + targets_in(list(value.values()))
    if isinstance(value, list):
        return [target for each in value for target in targets_in(each)]
    return []


def locate(target: str) -> Any:
    """The class that a `_target_` such as `package.module.Class` names."""
    if target in _GIVEN_CLASSES:
        return _GIVEN_CLASSES[target]
    module, _, name = target.rpartition(".")
    try:
        with importing():
            return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise MibenchError(
            f"Cannot import {target} ({error}). If it is your own code, name its folder with "
            "--config-dir."
        ) from error


class Preprocess(Section):
    """From a recording to trials. Times are seconds from the cue, frequencies are Hz."""

    channels: list[str] | str | None = None  # names, a named set, or all EEG channels
    exclude: list[str] = []
    tmin: float = 0.0
    tmax: float | None = None  # None: the dataset's own trial length
    sfreq: PositiveFloat = 100.0
    band: tuple[PositiveFloat | None, PositiveFloat | None] | None = (8.0, 30.0)
    order: PositiveInt = 5
    causal: bool = False
    notch: PositiveFloat | None = None
    average_reference: bool = False
    zscore: bool = False  # each trial and channel on its own
    align: Literal["none", "euclidean", "riemann"] | None = "none"
    align_online: bool = False  # from the session's trials so far, as in live use
    bad_trials: Literal["error", "drop"] = "error"
    reject: PositiveFloat | None = None  # peak-to-peak microvolts, after filtering
    reject_marked: bool = False  # trials in spans annotated as bad, or that the file rejects
    reject_test: bool = False  # rejected trials are not scored either
    continuous: bool = False  # a causal filter starts before the trial, where there is a signal
    # How filters and resampling treat a trial's ends. `wrap` lets drift and mains into the band.
    edges: Literal["extend", "wrap"] = "extend"
    steps: list[dict[str, Any]] = []  # scikit-learn transformers, each with a `_target_`

    @property
    def aligned(self) -> bool:
        return self.align not in (None, "none")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tmax is not None and round((self.tmax - self.tmin) * self.sfreq) < 2:
            raise ValueError(
                f"The window from preprocess.tmin={self.tmin:g} to preprocess.tmax={self.tmax:g} "
                "is empty. Set tmax later than tmin."
            )
        low, high = self.band or (None, None)
        if low and high and low >= high:
            raise ValueError(f"'preprocess.band=[{low:g},{high:g}]' is empty. Write [low,high].")
        if (edge := high or low) and edge >= self.sfreq / 2:
            raise ValueError(
                f"preprocess.band reaches {edge:g} Hz, but the Nyquist frequency at "
                f"preprocess.sfreq={self.sfreq:g} is {self.sfreq / 2:g} Hz. Lower the band or "
                "raise preprocess.sfreq."
            )
        if self.align_online and not self.aligned:
            raise ValueError("preprocess.align_online needs preprocess.align=euclidean or riemann.")
        return self


BETAS = {"reconstruction": "beta1", "metric": "beta2", "classification": "beta3"}


class Loss(Section):
    """The weights of a model's losses, and the rule that moves them."""

    rule: Literal["fixed", "alphagrad", "adamt", "gradapprox"] = "fixed"
    beta1: NonNegativeFloat = 1.0  # reconstruction
    beta2: NonNegativeFloat = 1.0  # metric: triplet or centre
    beta3: PositiveFloat = 1.0  # classification
    alpha: PositiveFloat = 0.01  # AlphaGrad's step
    warmup_epochs: PositiveInt = 2  # GradApprox
    equal_windows: bool = False  # GradApprox: about as many validation as training batches
    class_weights: bool = False
    # By the names in a model's `loss_names`; one that is absent weighs 1. It includes the betas.
    weights: dict[str, NonNegativeFloat] = {}

    @model_validator(mode="before")
    @classmethod
    def _as_betas(cls, values: Any) -> Any:
        named = values.get("weights") if isinstance(values, dict) else None
        if not isinstance(named, dict):
            return values
        return values | {beta: named[name] for name, beta in BETAS.items() if name in named}

    def model_post_init(self, _: Any) -> None:
        betas = {name: getattr(self, beta) for name, beta in BETAS.items()}
        object.__setattr__(self, "weights", self.weights | betas)

    @field_serializer("weights")
    def _without_betas(self, weights: dict[str, float]) -> dict[str, float]:
        return {name: weight for name, weight in weights.items() if name not in BETAS}

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return self.model_validate(self.model_dump() | dict(update or {}))

    @property
    def compares_gradients(self) -> bool:
        return self.rule in ("alphagrad", "adamt")


class Trainer(Section):
    """How a network is optimised, and how its epoch is chosen on validation data."""

    max_epochs: NonNegativeInt = 200  # 0 scores model.weights untouched
    min_epochs: NonNegativeInt = 0
    batch_size: Annotated[int, Field(ge=2)] = 32
    shuffle: bool = True
    balanced: bool = False  # equally many trials of each class and subject in a batch
    optimizer: Literal["adam", "adamw", "adadelta"] = "adam"
    lr: PositiveFloat = 1e-3
    weight_decay: NonNegativeFloat = 0.0
    schedule: Literal["constant", "plateau", "inverse", "cosine"] = "constant"
    min_lr: NonNegativeFloat = 0.0
    plateau_patience: PositiveInt = 5
    monitor: Literal["loss", "accuracy", "last"] = "loss"
    patience: PositiveInt | None = 20
    min_delta: NonNegativeFloat = 0.0
    # Of epochs with equal accuracy: the one of lowest loss; or the first, and each renews patience.
    ties: Literal["loss", "first"] = "loss"
    average_epochs: PositiveInt = 1  # the weights are a mean over this many epochs
    threads: PositiveInt = 1
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    precision: Literal["32", "bf16-mixed", "16-mixed"] = "32"
    gradient_clip_val: PositiveFloat | None = None  # the largest norm of a step's gradient
    callbacks: list[dict[str, Any]] = []  # Lightning's or your own, each with a `_target_`
    logger: dict[str, Any] | str | None = None  # tensorboard, csv, or one with a `_target_`
    checkpoint_minutes: NonNegativeFloat | None = 5.0  # between saves of an unfinished fold

    @field_validator("precision", mode="before")
    @classmethod
    def _as_lightning_spells_it(cls, precision: Any) -> Any:
        return "32" if precision in (32, "32-true") else precision


class Finetune(Section):
    """A second stage: the target's trials (`multi_source`, `calibration`) or set (`transfer`)."""

    enabled: bool = False
    pretrain_on_target: bool = False  # the first stage sees the target's trials too
    head_epochs: NonNegativeInt = 0  # the last layer alone, before all layers
    max_epochs: NonNegativeInt = 100
    lr: PositiveFloat = 1e-4
    batch_size: Annotated[int, Field(ge=2)] = 32
    layers: Literal["last", "all"] = "last"  # what training moves of given `model.weights`


class Augment(Section):
    """The chance that a training trial gets each change."""

    eegsym: Probability = 0.0  # one of EEGSym's shift, patch and hemisphere
    recombine: Probability = 0.0
    n_segments: Annotated[int, Field(ge=2)] = 8
    shift: Probability = 0.0
    max_shift: PositiveFloat = 0.25  # seconds
    mirror: Probability = 0.0
    steps: list[dict[str, Any]] = []  # your own or braindecode's, each with a `_target_`


class Predict(Section):
    """What a decoder does to its members' probabilities."""

    mirror: bool = False  # averages each trial's logits with those of its mirror image
    recenter: bool = False  # subtracts each session's median logits, as if its classes were equal


class Ensemble(Section):
    """A fold's decoder averages `seeds` x `folds` members; `folds` rotates the validation set."""

    seeds: PositiveInt = 1
    folds: PositiveInt = 1
    also: list[_Component] = []  # further models' configs, each a member in every rotation


class Tracking(Section):
    enabled: bool = True
    uri: str | None = None  # None: SQLite under output_dir
    experiment: str = "mibench"

    @field_serializer("uri")
    def _without_secrets(self, uri: str | None) -> str | None:
        return uri and redact(uri)


class Launcher(Section):
    """Where folds run: here, or as an array of submitit jobs."""

    name: Literal["local", "slurm", "submitit_local"] = "local"
    max_jobs: PositiveInt = 100
    timeout_min: PositiveInt = 240
    partition: str | None = None
    account: str | None = None
    mem_gb: PositiveFloat | None = None
    gpus: NonNegativeInt = 0
    sbatch: dict[str, Any] | None = None  # further sbatch options


class Range(Section):
    """The values between two bounds, for `search` to draw from."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError(
                f"search cannot draw from {self.low:g} to {self.high:g}. Set low below high, and "
                "above 0 with log:true."
            )
        return self


class Method(Section):
    """All that turns training trials into a decoder."""

    model: _Component
    preprocess: Preprocess = Preprocess()
    loss: Loss = Loss()
    trainer: Trainer = Trainer()
    finetune: Finetune = Finetune()
    augment: Augment = Augment()
    ensemble: Ensemble = Ensemble()
    predict: Predict = Predict()
    search: dict[str, Annotated[list[Any], Field(min_length=1)] | Range] | None = None
    search_trials: PositiveInt = 20  # draws in each fold, where `search` has a range
    # When trials are withheld to validate on; `if_needed` trains on them where nothing is chosen.
    validation: Literal["always", "if_needed"] = "always"
    seed: NonNegativeInt = 0

    @field_validator("search", mode="before")
    @classmethod
    def _lists_or_ranges(cls, search: Any) -> Any:
        for key, values in search.items() if isinstance(search, dict) else ():
            if isinstance(values, dict) and {"low", "high"} <= set(values) <= set(
                Range.model_fields
            ):
                Range.parse(values, f"search.{key}")
            elif not (values and isinstance(values, list | tuple | Range)):
                raise ValueError(
                    f"search cannot try {key}:{values}. Write {key}:[a,b], or a range such as "
                    f"{key}:{{low:1e-4,high:1e-2,log:true}}."
                )
        return search

    @property
    def checkpoint_minutes(self) -> float | None:
        return self.trainer.checkpoint_minutes


class Config(Method):
    """One run."""

    dataset: _Component
    protocol: _Component
    # For protocol=transfer: the `dataset` and `preprocess` of each set to pre-train on.
    pretrain: list[dict[str, Any]] = []
    subjects: Annotated[list[str], Field(min_length=1)] | None = None
    test_subjects: Annotated[list[str], Field(min_length=1)] | None = None
    folds: Annotated[list[NonNegativeInt], Field(min_length=1)] | None = None
    fit_all: bool | Literal["only"] = False  # "only" trains no fold
    name: str | None = None  # what tables and MLflow call the run or sweep
    n_jobs: int = 1
    data_dir: UserPath | None = None
    output_dir: UserPath = Field(Path("outputs"), validate_default=True)
    tracking: Tracking = Tracking()
    launcher: Launcher = Launcher()
    # The option taken from each config group, such as {"model": "eegnet"}: labels only.
    names: dict[str, str] = {}
    # The dotted keys that the user's command line set: for notes only.
    given: list[str] = Field([], exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _given_betas_win(cls, values: Any) -> Any:
        """A weight has two names, and the command line wins over a file whichever it uses."""
        loss = values.get("loss") if isinstance(values, dict) else None
        if not (isinstance(loss, dict) and isinstance(loss.get("weights"), dict)):
            return values
        given, weights = values.get("given", []), dict(loss["weights"])
        for name, beta in BETAS.items():
            if f"loss.{beta}" in given:
                if f"loss.weights.{name}" in given:
                    raise ValueError(
                        f"loss.{beta} and loss.weights.{name} are one weight. Give one."
                    )
                weights.pop(name, None)
        return values | {"loss": loss | {"weights": weights}}

    @property
    def checkpoint_minutes(self) -> float | None:
        """On a cluster, short enough that a fold is saved several times before it is requeued."""
        minutes = self.trainer.checkpoint_minutes
        if minutes is None or self.launcher.name == "local":
            return minutes
        return min(minutes, self.launcher.timeout_min / 4)

    @property
    def title(self) -> str:
        """The model's name; an ensemble's score must not pass for a single model's."""
        name = self.names.get("model", "model")
        if self.ensemble != Ensemble():
            return f"{name} ensemble"
        return name

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.n_jobs == 0:
            raise ValueError("n_jobs=0 runs nothing. Give a number of cores, or -1 for all.")
        if self.fit_all == "only" and self.folds:
            raise ValueError("fit_all=only trains no fold. Leave out folds, or set fit_all=true.")
        return self
