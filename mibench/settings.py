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
    """How a recording becomes trials.

    Each trial is processed on its own, so no filter carries samples from one trial into another.
    Times are in seconds from the cue, and frequencies are in Hz.
    """

    channels: list[str] | str | None = None
    """The channels to use: a list of names, or one of the sets `sensorimotor`, `eegsym8` and
    `eegsym16`. With `null`, all EEG channels are used.
    """
    exclude: list[str] = []
    """The channels to leave out."""
    tmin: float = 0.0
    """The start of a trial. A dataset's file usually sets it."""
    tmax: float | None = None
    """The end of a trial. With `null`, it is the dataset's own trial length."""
    sfreq: PositiveFloat = 100.0
    """The sampling rate to which the trials are resampled."""
    band: tuple[PositiveFloat | None, PositiveFloat | None] | None = (8.0, 30.0)
    """The edges of the Butterworth band-pass filter. Write `null` for one edge to get a high-pass
    or a low-pass filter, or for the whole band to get no filter.
    """
    order: PositiveInt = 5
    """The order of that filter."""
    causal: bool = False
    """Filter forwards only. Otherwise the filter runs forwards and backwards."""
    notch: PositiveFloat | None = None
    """The frequency of a notch filter against mains noise, or `null` for no notch."""
    average_reference: bool = False
    """Subtract the mean of the chosen channels from each channel."""
    zscore: bool = False
    """Scale each channel of each trial to a mean of 0 and a standard deviation of 1."""
    align: Literal["none", "euclidean", "riemann"] | None = "none"
    """With `euclidean` or `riemann`, whiten each session by that mean of its covariances. This
    reads the signals of the test session, but not its labels, so the run is marked. With `none`,
    nothing is aligned.
    """
    align_online: bool = False
    """Align each trial by the session's trials so far, as in live use."""
    bad_trials: Literal["error", "drop"] = "error"
    """What happens if a trial is incomplete, is flat or contains NaN: `error` stops the run, and
    `drop` leaves the trial out with a note.
    """
    reject: PositiveFloat | None = None
    """A peak-to-peak amplitude in µV. A trial that exceeds it after filtering is left out of
    training and alignment.
    """
    reject_marked: bool = False
    """Also reject the trials that lie in a span annotated as `BAD`, or that their file marks as
    artefacts.
    """
    reject_test: bool = False
    """Do not score rejected test trials. The run is then marked."""
    continuous: bool = False
    """Start a `causal` filter before the trial, where the recording is continuous."""
    edges: Literal["extend", "wrap"] = "extend"
    """How filters and resampling treat the ends of a trial. `extend` keeps drift and mains noise
    out of the band. `wrap` resamples by FFT, as the code of several papers does, and the public and
    simulated datasets set it.
    """
    steps: list[dict[str, Any]] = []
    """Further scikit-learn transformers, each given by its `_target_` and its arguments. They are
    fitted on each fold's training trials.
    """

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
    """The weights of a network's loss terms, and the rule that changes them during training."""

    rule: Literal["fixed", "alphagrad", "adamt", "gradapprox"] = "fixed"
    """The weighting rule. Choose it with `loss=NAME`, which also sets the rule's other values."""
    beta1: NonNegativeFloat = 1.0
    """The fixed or starting weight of the reconstruction loss. With 0, that loss is not
    computed.
    """
    beta2: NonNegativeFloat = 1.0
    """The same for the metric loss, which is a triplet loss or a centre loss."""
    beta3: PositiveFloat = 1.0
    """The fixed or starting weight of the classification loss."""
    alpha: PositiveFloat = 0.01
    """The size of AlphaGrad's step."""
    warmup_epochs: PositiveInt = 2
    """The number of epochs before GradApprox starts to change the weights."""
    equal_windows: bool = False
    """Let GradApprox compare about as many validation batches as training batches.
    `loss=gradapprox` turns it on.
    """
    class_weights: bool = False
    """Give more weight to the classes that are rare in the training trials."""
    weights: dict[str, NonNegativeFloat] = {}
    """The fixed or starting weight of each term in the model's `loss_names`, as in
    `loss.weights.domain=0.1`. A term that is not listed has the weight 1. `beta1` to `beta3` are
    other names for the weights of `reconstruction`, `metric` and `classification`.
    """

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
    """How a network is trained, and how the epoch to test is chosen on the validation trials."""

    max_epochs: NonNegativeInt = 200
    """The largest number of epochs. With 0, the given `model.weights` are scored without
    training.
    """
    min_epochs: NonNegativeInt = 0
    """Early stopping does not end the training before this epoch."""
    batch_size: Annotated[int, Field(ge=2)] = 32
    """The number of trials in a training batch."""
    shuffle: bool = True
    """Shuffle the training trials in each epoch. Trials that are stored sorted by class are always
    shuffled, with a note.
    """
    balanced: bool = False
    """Put equally many trials of each class and subject into a batch."""
    optimizer: Literal["adam", "adamw", "adadelta"] = "adam"
    """The optimizer."""
    lr: PositiveFloat = 1e-3
    """The learning rate at the start."""
    weight_decay: NonNegativeFloat = 0.0
    """The optimizer's weight decay."""
    schedule: Literal["constant", "plateau", "inverse", "cosine"] = "constant"
    """How the learning rate changes. `constant` keeps it. `plateau` halves it when the score in
    `monitor` stops improving. `cosine` lowers it along half a cosine over `max_epochs`. `inverse`
    multiplies it by (1 + 10 epoch / `max_epochs`) to the power of -0.75, as in the WMB paper.
    """
    min_lr: NonNegativeFloat = 0.0
    """The lowest learning rate of the schedules `plateau` and `cosine`."""
    plateau_patience: PositiveInt = 5
    """The number of epochs without improvement after which `plateau` halves the learning rate."""
    monitor: Literal["loss", "accuracy", "last"] = "loss"
    """Which epoch is tested: the one with the best validation `loss`, the one with the best
    validation `accuracy`, or the `last` one.
    """
    patience: PositiveInt | None = 20
    """Stop early after this many epochs without improvement. `null` turns early stopping off."""
    min_delta: NonNegativeFloat = 0.0
    """For early stopping, a change counts as an improvement only if it is larger than this."""
    ties: Literal["loss", "first"] = "loss"
    """Which epoch is kept if several have the same validation accuracy. `loss` keeps the one with
    the lowest loss. `first` keeps the first one, and each tie restarts the count of `patience`.
    """
    average_epochs: PositiveInt = 1
    """Test the mean of the weights of this many best epochs."""
    threads: PositiveInt = 1
    """The number of threads for each fold. Raising `n_jobs` uses more cores better than raising
    this.
    """
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """The device: `cpu`, `cuda` or `mps`. `auto` takes a CUDA GPU if one works, and otherwise the
    CPU. mibench has not been tested on a real GPU.
    """
    precision: Literal["32", "bf16-mixed", "16-mixed"] = "32"
    """The number format in training: `32`, `bf16-mixed` or, on a GPU, `16-mixed`. Validation and
    testing always use float32.
    """
    gradient_clip_val: PositiveFloat | None = None
    """The largest norm of a step's gradient, or `null` for no clipping."""
    callbacks: list[dict[str, Any]] = []
    """Lightning's callbacks or your own, each given by its `_target_` and its arguments."""
    logger: dict[str, Any] | str | None = None
    """A Lightning logger: `tensorboard`, `csv`, or any other by its `_target_` and its
    arguments.
    """
    checkpoint_minutes: NonNegativeFloat | None = 5.0
    """The time between two saves of an unfinished fold. 0 saves after every epoch, and `null` never
    saves.
    """

    @field_validator("precision", mode="before")
    @classmethod
    def _as_lightning_spells_it(cls, precision: Any) -> Any:
        return "32" if precision in (32, "32-true") else precision


class Finetune(Section):
    """A second stage of training.

    It trains on the tested subject under the protocols `multi_source` and `calibration`, and on the
    tested dataset under `transfer`. A classical model has no stages. Instead, the tested subject's
    trials get as much weight as all other trials together.
    """

    enabled: bool = False
    """Whether there is a second stage. `protocol=transfer` turns it on."""
    pretrain_on_target: bool = False
    """Also use the tested subject's training trials in the first stage."""
    head_epochs: NonNegativeInt = 0
    """The number of epochs in which only the last layer is tuned, before all layers are."""
    max_epochs: NonNegativeInt = 100
    """The largest number of epochs in which all layers are tuned."""
    lr: PositiveFloat = 1e-4
    """The learning rate for fine-tuning, and for training from `model.weights`."""
    batch_size: Annotated[int, Field(ge=2)] = 32
    """The batch size for fine-tuning, and for training from `model.weights`."""
    layers: Literal["last", "all"] = "last"
    """Which layers are trained when `model.weights` is given: the `last` one, or `all`."""


class Augment(Section):
    """Random changes to the training trials.

    A network gets each batch augmented anew. A classical model is fitted to its training trials and
    to one augmented copy of them.
    """

    eegsym: Probability = 0.0
    """The probability that a trial gets one of EEGSym's shift, patch and hemisphere
    perturbations.
    """
    recombine: Probability = 0.0
    """The probability that a trial is rebuilt from segments of random trials of its class."""
    n_segments: Annotated[int, Field(ge=2)] = 8
    """The number of segments for `recombine`."""
    shift: Probability = 0.0
    """The probability that a trial is shifted circularly in time."""
    max_shift: PositiveFloat = 0.25
    """The largest shift, in seconds."""
    mirror: Probability = 0.0
    """The probability that a trial's left and right electrodes are swapped, together with its
    label. It is skipped with a note unless the montage is symmetric and the classes are opposites,
    such as `left_hand` and `right_hand`.
    """
    steps: list[dict[str, Any]] = []
    """Your own augmentations or braindecode's, each given by its `_target_` and its arguments."""


class Predict(Section):
    """What a decoder does to the outputs of its models when it predicts."""

    mirror: bool = False
    """Average each trial's logits with those of its mirror image, in which left and right are
    swapped. This needs a symmetric montage and opposite classes.
    """
    recenter: bool = False
    """Subtract the median logits of the test session. This assumes balanced classes and reads the
    test signals, so the run is marked.
    """


class Ensemble(Section):
    """Several models in each fold. Its decoder averages the probabilities of these members."""

    seeds: PositiveInt = 1
    """The number of copies of the model, each with its own seed."""
    folds: PositiveInt = 1
    """How many times all members are trained, each time with other trials as the validation set."""
    also: list[_Component] = []
    """Further models to use as members, each given by its `_target_` and its settings."""


class Tracking(Section):
    """Where runs are logged in MLflow."""

    enabled: bool = True
    """Whether runs are logged. The results are stored in `output_dir` in either case."""
    uri: str | None = None
    """MLflow's tracking address. With `null`, it is an SQLite file in `output_dir`."""
    experiment: str = "mibench"
    """The name of the MLflow experiment."""

    @field_serializer("uri")
    def _without_secrets(self, uri: str | None) -> str | None:
        return uri and redact(uri)


class Launcher(Section):
    """Where the folds run: on this machine, or as a job array through submitit."""

    name: Literal["local", "slurm", "submitit_local"] = "local"
    """The launcher. Choose it with `launcher=NAME`."""
    max_jobs: PositiveInt = 100
    """The largest number of tasks in the job array. Each task trains `n_jobs` folds at a time."""
    timeout_min: PositiveInt = 240
    """The time limit of a task, in minutes."""
    partition: str | None = None
    """The SLURM partition."""
    account: str | None = None
    """The SLURM account."""
    mem_gb: PositiveFloat | None = None
    """The memory of a task, in GB."""
    gpus: NonNegativeInt = 0
    """The number of GPUs of a task."""
    sbatch: dict[str, Any] | None = None
    """Further options for `sbatch`, as in `'launcher.sbatch={qos:low}'`."""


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
    """The model's class, as `_target_`, and the arguments of its constructor. Every network also
    takes `model.weights`, the folder of a decoder or of a fold from which its training starts.
    EEGSym also accepts `released` or its authors' `.h5` file there.
    """
    preprocess: Preprocess = Preprocess()
    loss: Loss = Loss()
    trainer: Trainer = Trainer()
    finetune: Finetune = Finetune()
    augment: Augment = Augment()
    ensemble: Ensemble = Ensemble()
    predict: Predict = Predict()
    search: dict[str, Annotated[list[Any], Field(min_length=1)] | Range] | None = None
    """The settings to choose in each fold, on its validation trials. Give each a list of values or
    a range, as in `'search={loss.beta1:[0.1,1],trainer.lr:{low:1e-4,high:1e-2,log:true}}'`.
    """
    search_trials: PositiveInt = 20
    """The number of candidates to draw in each fold, if `search` has a range."""
    validation: Literal["always", "if_needed"] = "always"
    """When validation trials are withheld from training: `always`, or only `if_needed` to choose an
    epoch or a setting. Some protocols set `if_needed`.
    """
    seed: NonNegativeInt = 0
    """The seed of the weights, the batches and the augmentation. The splits use `protocol.seed`."""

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
    """The source of the recordings, as `_target_`, and its settings."""
    protocol: _Component
    """The rule that divides the trials into training, validation and test sets."""
    # For protocol=transfer: the `dataset` and `preprocess` of each set to pre-train on.
    pretrain: list[dict[str, Any]] = []
    subjects: Annotated[list[str], Field(min_length=1)] | None = None
    """The subjects in the study. With `null`, all of the dataset's subjects are used."""
    test_subjects: Annotated[list[str], Field(min_length=1)] | None = None
    """Score only these subjects. The splits stay the same, so the others can still be trained
    on.
    """
    folds: Annotated[list[NonNegativeInt], Field(min_length=1)] | None = None
    """Train only these folds of each subject, counted from 0. The splits stay the same."""
    fit_all: bool | Literal["only"] = False
    """With `true`, also train a decoder for later use, with no trial held out for testing. Some
    trials are still withheld as `validation` says. With `only`, train that decoder and no fold.
    """
    name: str | None = None
    """The name of the run or sweep in tables and in MLflow."""
    n_jobs: int = 1
    """The number of folds to train at a time. -1 uses all cores."""
    data_dir: UserPath | None = None
    """The folder for downloaded datasets, in MNE's layout. With `null`, it is MNE's own folder."""
    output_dir: UserPath = Field(Path("outputs"), validate_default=True)
    """The folder to which results and prepared trials are written."""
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
                        f"loss.{beta} and loss.weights.{name} are the same weight. Give only one "
                        "of them."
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
