"""A method's name and its scores on one study, with its seeds averaged within each subject."""

import csv
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from mibench._identity.method import corrections_in, split_components
from mibench._identity.model_spec import ModelSpec
from mibench._identity.used import Settings, differing
from mibench._notes import of_kind
from mibench.errors import MibenchError
from mibench.report.recipes import data_settings, stored_recipe
from mibench.report.wording import override_value, weights_name
from mibench.runs.job import FoldKey
from mibench.runs.scores import ACCURACY, METRICS, Metric, subject_scores
from mibench.runs.store import StoredRun
from mibench.settings import Config
from mibench.storage import digest

if TYPE_CHECKING:
    from mibench.data.trials import Trials

Item = TypeVar("Item")
TestTrials = frozenset[tuple[str, str]]  # each trial's number and class
VALIDATION = ["val_accuracy", "val_log_loss"]
SIZE = "protocol.n_trials"

_test_trials: dict[tuple[str, FoldKey], TestTrials] = {}


class LostSeeds(str):
    """The mark of a sweep's row in which some seeds failed."""

    @classmethod
    def of(cls, n_lost: int, n_seeds: int) -> "LostSeeds":
        return cls(f"incomplete: {n_lost} of {n_seeds} seeds failed")


@dataclass(frozen=True, eq=False)
class Result:
    label: str
    runs: list[StoredRun]  # one a seed; for a pick, those of every cell that it could pick
    scores: pd.DataFrame  # a row a fold and seed
    marks: list[str]
    picked: bool = False  # put together from a sweep's cells by validation
    given_name: str | None = None  # the `name=` with which its label begins
    swept: frozenset[str] = frozenset()  # the settings that a sweep of its runs varies

    @classmethod
    def of(
        cls, label: str, runs: list[StoredRun], folds: Collection[FoldKey] | None = None
    ) -> "Result":
        """The scores of runs that differ in their seed alone, on `folds` or all finished ones."""
        tables = [run.scores if folds is None else run.scores_of(folds) for run in runs]
        marks = [m for run, own in zip(runs, tables, strict=True) for m in run.marks_of(len(own))]
        return cls(label, runs, pd.concat(tables, ignore_index=True), list(dict.fromkeys(marks)))

    @property
    def config(self) -> Config:
        return self.runs[0].config

    def name(self, group: str) -> str:
        """The option taken from a config group, such as "eegnet" for "model"."""
        return self.config.names.get(group, group)

    def title(self, group: str) -> str:
        """As `name`, but a method goes by its paper's name, and own data by their folder."""
        if group == "model":
            return method_name(self.runs[0])
        path = self.config.dataset.get("path") if group == "dataset" else None
        return Path(path).name if path and self.name(group) == "files" else self.name(group)

    @property
    def aliases(self) -> list[str]:
        """What a user may call it."""
        model, title = self.name("model"), self.title("model")
        in_config_terms = self.label.replace(_model_name(self.runs[0]), model, 1)
        names = [model, title, self.label, in_config_terms, self.config.name]
        if not self.picked:  # a cell's folder names that cell, and not the pick among all cells
            names += [run.name for run in self.runs]
        return list(filter(None, names))

    def is_called(self, name: str | None) -> bool:
        return name is not None and name.lower() in map(str.lower, self.aliases)

    @property
    def superseded(self) -> bool:
        return any(run.superseded for run in self.runs)

    @property
    def lost_seeds(self) -> list[str]:
        return [mark for mark in self.marks if isinstance(mark, LostSeeds)]

    @property
    def is_simulated(self) -> bool:
        return bool(of_kind(self.marks, "simulated"))

    @property
    def has_all_losses(self) -> bool:
        """Whether no loss term of its model is switched off."""
        return all(
            self.config.loss.weights.get(name, 1.0) for name in self.runs[0].models[0].losses
        )

    @property
    def size(self) -> int | None:
        """The number of calibration trials; None under another protocol."""
        return self.runs[0].method.settings.get(SIZE)

    @property
    def picks_by_fold(self) -> bool:
        """Whether a pick is made for each fold, and not once for each subject."""
        return self.runs[0].protocol.disjoint_tests

    @property
    def validated(self) -> bool:
        """Whether every fold had validation trials."""
        return bool(self.scores["val_accuracy"].notna().all())

    @cached_property
    def settings(self) -> Settings:
        """Its method's used settings and those of its data, but for the seed and the subjects."""
        method = self.runs[0].method
        settings = method.settings | data_settings(self.config)
        if method.code:
            settings["code"] = digest(method.code)[:6]
        return settings

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """Fractions, a row a subject: the mean over its folds of the mean over seeds."""
        columns = subject_scores(self.scores)[[*METRICS, *VALIDATION]].astype(float)
        folds = columns.groupby([self.scores["subject"], self.scores["fold"]], sort=False).mean()
        means = folds.groupby(level="subject", sort=False).mean()
        return means.loc[[name for name in self.runs[0].info["folds"] if name in means.index]]

    @property
    def accuracy(self) -> pd.Series:
        """Percent, by subject."""
        return self.values(ACCURACY)

    def values(self, metric: Metric) -> pd.Series:
        """By subject, in the unit in which `metric` is shown."""
        return metric.scale * self.subjects[metric.key]

    @cached_property
    def folds(self) -> list[FoldKey]:
        return list(dict.fromkeys(zip(self.scores["subject"], self.scores["fold"], strict=True)))

    @cached_property
    def splits(self) -> str:
        """Equal for results that train, validate and test on the same trials."""
        return digest([splits_of(self.runs[0]), self.tested])

    @cached_property
    def fold_trials(self) -> dict[FoldKey, TestTrials]:
        # The splits follow from the trials and the protocol, so one run of a study stands for all.
        study = digest([_trials_of(self.runs[0]), _splitting(self.runs[0])])
        for key in self.folds:
            if (study, key) not in _test_trials:
                run = next(run for run in self.runs if key in run.finished)
                path = run.fold_folder(*key) / "predictions.csv"
                with path.open(encoding="utf-8", newline="") as file:
                    rows = csv.DictReader(file)
                    _test_trials[study, key] = frozenset((r["trial"], r["label"]) for r in rows)
        return {key: _test_trials[study, key] for key in self.folds}

    @cached_property
    def trials(self) -> dict[str, TestTrials]:
        """Each subject's distinct test trials."""
        trials: dict[str, TestTrials] = dict.fromkeys(self.subjects.index, frozenset())
        for (subject, _), members in self.fold_trials.items():
            trials[subject] |= members
        return trials

    @cached_property
    def tested(self) -> tuple[tuple[str, int], ...]:
        """Equal, within one process, for results that score the same trials and classes."""
        name = self.runs[0].trial_name
        names = {
            subject: frozenset((name(subject, number), label) for number, label in own)
            for subject, own in self.trials.items()
        }
        return tuple(sorted((subject, hash(own)) for subject, own in names.items()))

    def chance_level(self, metric: Metric) -> pd.Series:
        """By subject, the score of always naming the commonest class. NaN for F1."""
        levels = {}
        for subject, own in self.trials.items():
            counts = Counter(label for _, label in own)
            known = {"accuracy": max(counts.values()) / len(own), "kappa": 0.0, "auc": 0.5}
            levels[subject] = (known | {"balanced_accuracy": 1 / len(counts)}).get(metric.key)
        return metric.scale * pd.Series(levels, dtype=float)

    @cached_property
    def chance(self) -> pd.Series:
        """Percent, by subject: the least accuracy at which that one subject beats guessing."""
        from mibench.report.statistics import chance_bound

        cases = {
            subject: (len(own), max(Counter(label for _, label in own).values()) / len(own))
            for subject, own in self.trials.items()
        }
        bounds = {case: 100 * chance_bound(*case) for case in set(cases.values())}
        return pd.Series({subject: bounds[case] for subject, case in cases.items()})


def spans_sizes(results: Iterable[Result]) -> bool:
    """Then none of them is the best: they had different amounts to learn from and validate on."""
    return len({result.size for result in results} - {None}) > 1


def splits_of(run: StoredRun) -> str:
    """Equal for runs that split the same recordings in the same way."""
    return digest([run.info["origins"], _splitting(run)])


def _splitting(run: StoredRun) -> list[object]:
    settings = run.method.settings
    protocol = {key: value for key, value in settings.items() if key.startswith("protocol.")}
    if settings.get("preprocess.reject_test"):
        protocol["rejection"] = {k: v for k, v in settings.items() if k.startswith("preprocess.")}
    corrections = corrections_in(split_components(run.config))
    return [protocol, [each for each in corrections if each in run.method.corrections]]


def _trials_of(run: StoredRun) -> list[object]:
    return [run.info["identity"], run.info.get("left_out")]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """`items` by `key`, in the order of first appearance."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def distinct(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[Item]:
    """The first of `items` with each `key`."""
    return [alike[0] for alike in grouped(items, key)]


def in_all(lists: Sequence[Sequence[Item]]) -> list[Item]:
    """What each of `lists` holds, in the order of the first."""
    if not lists:
        return []
    return [item for item in lists[0] if all(item in each for each in lists)]


def all_marks(results: Iterable[Result]) -> list[str]:
    """Those that any of `results` bears, each once."""
    return list(dict.fromkeys(mark for result in results for mark in result.marks))


def kind_of(run: StoredRun) -> str:
    """Equal for runs of one method on one study, whatever their seeds and unused settings."""
    pretraining = run.info.get("pretraining") or data_settings(run.config)["pretrain"]
    return digest([run.method.digest, _trials_of(run), pretraining, run.superseded])


def gather(runs: Iterable[StoredRun], sweep_names: Collection[str] = ()) -> list[Result]:
    """A result for each method and study, labelled by what sets it apart from its namesakes.

    A run's `name` labels it, unless that is one of the `sweep_names`, which several methods share.
    """
    results = []
    for alike in grouped(runs, kind_of):
        # Runs of one seed are one computation under two names, and no replicates.
        seeds = grouped(alike, lambda run: run.config.seed)
        fullest = [max(same, key=lambda run: len(run.finished)) for same in seeds]
        names = [run.config.name for run in alike if run.config.name not in (None, *sweep_names)]
        name = next(filter(None, names), None)
        results.append(replace(Result.of(name or method_name(alike[0]), fullest), given_name=name))
    groups = grouped(results, lambda r: (r.label, r.title("dataset"), r.title("protocol")))
    return [result for namesakes in groups for result in labelled(namesakes)]


def labelled(namesakes: list[Result], unsaid: Collection[str] = ()) -> list[Result]:
    """With the settings that set them apart added to their labels, but for the keys `unsaid`."""
    if len({result.title("model") for result in namesakes}) > 1:
        titled = [replace(r, label=f"{r.label} ({r.title('model')})") for r in namesakes]
        return [r for same in grouped(titled, lambda r: r.label) for r in labelled(same, unsaid)]
    unlike = {key for r in namesakes for key in differing(namesakes[0].settings, r.settings)}
    keys = sorted(unlike.difference(unsaid), key=lambda key: (key != SIZE, key))
    # Values at their default go without saying, but for a few of the model and its losses.
    is_grid = len(keys) <= 3 and all(key.startswith(("model.", "loss.")) for key in keys)
    recipe = stored_recipe(namesakes[0].runs[0])
    defaults = dict(recipe.defaults) if recipe and not is_grid else {}
    defaults.pop(SIZE, None)  # a score means little without it
    labels = []
    for result in namesakes:
        settings = result.settings
        odd = [k for k in keys if k in settings and settings[k] != defaults.get(k, ...)]
        words = [_shown(key, settings[key]) for key in odd]
        if len(words) > 4:
            words[4:] = ["…"]
        labels.append(" ".join([result.label, *words]))
    results = []
    for result, label in zip(namesakes, labels, strict=True):
        if labels.count(label) > 1 or label.endswith("…"):
            label += f" ({result.runs[0].name[-6:]})"
        results.append(replace(result, label=label))
    return sorted(results, key=lambda result: result.label)


def _shown(key: str, value: object) -> str:
    if key.startswith("search."):
        return f"{short_key(key.removeprefix('search.'))}=searched"
    if key == "model.weights" and isinstance(value, str):
        return f"weights={weights_name(value)}"
    text = f"{value:g}" if isinstance(value, float) else override_value(key, value)
    name = short_key(key).removeprefix("preprocess.").removeprefix("trainer.")
    return f"{name}={text if len(text) <= 24 else text[:23] + '…'}"


def short_key(key: str) -> str:
    """`loss.beta1` as β1, `model.margin` as margin."""
    if key.startswith("loss.weights."):
        return f"{key.removeprefix('loss.weights.')} weight"
    return key.replace("loss.beta", "β").removeprefix("model.")


def pick_on_validation(label: str, results: Sequence[Result]) -> Result:
    """For each subject, the test scores of the result with the best validation accuracy.

    `results` share their splits. Only folds with the same test trials pool their validation
    scores: any other fold, of this subject or another, may have validated on those test trials.
    In the scores, `unit` numbers these sets of folds, and `picked` labels the result of each.
    """
    units = grouped(results[0].folds, lambda key: (key[0], results[0].fold_trials[key]))
    unit_of = {key: number for number, keys in enumerate(units) for key in keys}
    rows = pd.concat([r.scores.assign(cell=i) for i, r in enumerate(results)], ignore_index=True)
    rows["unit"] = [unit_of[key] for key in zip(rows["subject"], rows["fold"], strict=True)]
    merit = rows.groupby(["unit", "cell"], as_index=False)[VALIDATION].mean().round(10)
    ranked = merit.sort_values([*VALIDATION, "cell"], ascending=[False, True, True])
    scores = rows.merge(ranked.drop_duplicates("unit")[["unit", "cell"]])
    owners = [
        next((run for run in results[cell].runs if run.config.seed == seed), results[cell].runs[0])
        for cell, seed in zip(scores["cell"], scores.get("seed", scores["cell"]), strict=True)
    ]
    scores = owners[0].pooled(scores, owners)
    scores["picked"] = [results[cell].label for cell in scores["cell"]]
    runs = [run for result in results for run in result.runs]
    return Result(label, runs, scores, all_marks(results), picked=True, swept=results[0].swept)


def choose_reference(results: Sequence[Result], wanted: str | None = None) -> Result:
    """What the others are tested against: `wanted`, the model of highest rank, or the first.

    Scores play no part, since a test against the observed winner would overstate its lead. A
    superseded result is chosen only if all are, and then nothing is tested.
    """

    def rank(result: Result) -> list[int]:
        declared = result.runs[0].models[0].reference_rank
        return [
            not result.superseded,
            wanted == result.label,
            result.is_called(wanted),
            max(declared, 1),
            result.settings.get("loss.rule") == "alphagrad",  # a paper's own rule is above rank 1
            declared * result.has_all_losses,
        ]

    return max(results, key=rank)


def model_title(config: Config, spec: ModelSpec, has_built_in_file: bool) -> str:
    """The model's own title, or else the name of its YAML file.

    A class that takes the place of a built-in model must not pass for it, and goes by its own name.
    """
    name = config.names.get("model", "model")
    if has_built_in_file:
        name = config.model.get("_target_", name).rpartition(".")[2]
    return spec.title or name


def _model_name(run: StoredRun) -> str:
    recipe = stored_recipe(run)
    return model_title(run.config, run.models[0], bool(recipe and recipe.has_built_in_file))


def is_ensemble(run: StoredRun) -> bool:
    settings = run.method.settings
    if settings.get("ensemble.also") or "search.ensemble.seeds" in settings:
        return True
    return settings.get("ensemble.seeds", 1) > 1 or settings.get("ensemble.folds", 1) > 1


def method_name(run: StoredRun) -> str:
    """The model's name; an ensemble's score must not pass for a single model's."""
    if is_ensemble(run):
        return f"{_model_name(run)} ensemble"
    return _model_name(run)


def local_trials(config: Config) -> "Trials":
    """From the cache or from files that are here. No report or count may start a download."""
    from mibench.data.cache import unprepared
    from mibench.data.public import Public
    from mibench.data.source import make_source
    from mibench.runs.study import load_config_trials

    source = make_source(config.dataset, config.data_dir)
    cache_dir = config.output_dir / "cache"
    for subject in unprepared(source, config.preprocess, cache_dir, config.subjects):
        if isinstance(source, Public) and not source.patterns:
            raise MibenchError(
                f"Subject {subject} of {source.name} is not in the cache, and MOABB may download "
                "while it reads. `mibench inspect` prepares it."
            )
        if source.missing(subject):
            files = source.files(subject) if isinstance(source, Public) else []
            absent = next((file for file in files if not file.is_file()), f"Subject {subject}")
            raise MibenchError(f"{absent} is missing. `mibench inspect` downloads it.")
    return load_config_trials(config)
