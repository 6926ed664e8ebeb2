"""Finding the stored runs whose data, code or weights are no longer what they were trained with.

A command can judge only the inputs that it uses itself. Each check therefore gives a verdict for a
cause, or none at all, and a run's `superseded.json` keeps each cause until it is seen to be gone.
"""

from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from mibench._identity.method import MethodIdentity, run_key
from mibench.code import load_code
from mibench.code._modules import is_ours
from mibench.data.identity import recordings_of
from mibench.data.source import make_source, source_settings
from mibench.errors import MibenchError
from mibench.models.build import given_weights
from mibench.runs.store import DATA_CHANGED, StoredRun
from mibench.runs.study import Study
from mibench.settings import Config
from mibench.storage import read_json, write_json
from mibench.training.weights import RELEASED, local_weights

Verdicts = dict[str, str | None]  # for each cause: why the run is superseded, or None if it is not


def causes_of(run: StoredRun) -> dict[str, str]:
    file = run.folder / "superseded.json"
    return read_json(file)["causes"] if file.exists() else {}


def judge_method(run: StoredRun, config: Config, method: MethodIdentity) -> Verdicts:
    """On the modules and the `model.weights` that `run` shares with `method`."""
    if run.may_have(config, method) and run.method.recipe == method.recipe:
        theirs, names = run.method.code, [*method.code, *run.method.code]
    else:
        theirs = run.info.get("method", {}).get("code", {})
        names = [name for name in method.code if name in theirs]
    verdicts: Verdicts = {}
    for name in names:
        is_same = method.code.get(name) == theirs.get(name)
        verdicts[f"code {name}"] = None if is_same else f"the code of {name} has changed"
    if now := _weights(config, method.settings):
        for path, then in _weights(run.config, run.method.settings).items():
            if path in now:
                reason = "the digest of model.weights has changed"
                verdicts[f"weights {path}"] = None if then == now[path] else reason
    return verdicts


def _weights(config: Config, settings: dict[str, Any]) -> dict[Path, Any]:
    """The digest of each of the method's `weights`, by the place where they lie."""
    models = [config.model, *config.ensemble.also]
    digests = [settings.get("model.weights")]
    digests += [member.get("weights") for member in settings.get("ensemble.also", [])]
    found = {}
    for model, content in zip(models, digests, strict=False):
        with suppress(MibenchError):  # a stored run's weights or class may be gone
            if (setting := given_weights(model)) not in (None, RELEASED):
                found[local_weights(str(setting)).resolve()] = content
    return found


class CurrentData:
    """A command's dataset as it is now, to compare stored runs with."""

    def __init__(self, config: Config, study: Study) -> None:
        self.config, self.study, self.trials = config, study, study.trials
        self.settings = dict(source_settings(config.dataset))
        self.path = self.settings.pop("path", None)

    @cached_property
    def record(self) -> dict[str, Any]:
        """All that the reader was given, apart from its settings: the content of `data.json`."""
        targets = make_source(self.config.dataset).code_targets()
        code = load_code(target for target in targets if not is_ours(target))
        own_code = {name: each for name, each in code.items() if not is_ours(name)}
        return {"path": self.path, "code": own_code, "files": self.trials.files}

    def remember_for(self, folder: Path) -> None:
        """Note that the run in `folder` holds for these files, unless they copy its own."""
        with suppress(MibenchError):
            run = StoredRun(folder)
            place = run.data.get("path")
            has_own = place and place != self.path and Path(place).exists()
            if run.data == self.record or (has_own and not run.has_edited_files()):
                return
        write_json(folder / "data.json", self.record)

    def judge(self, run: StoredRun) -> Verdicts:
        """The cause `files` concerns the raw data, and `data` the trials that were made of them."""
        settings = dict(source_settings(run.config.dataset))
        if not self._is_at(settings.pop("path", None), run):
            return {}
        if settings != self.settings:
            return {"files": DATA_CHANGED} if run.has_edited_files() else {}
        theirs, ours = set(run.info["origins"]), set(self.trials.subjects)
        same_subjects = run.config.subjects == self.config.subjects
        if same_subjects and theirs != ours:
            return {"files": DATA_CHANGED}
        same_files = all(self._has_same_files(run, subject) for subject in theirs & ours)
        if same_subjects and (same_trials := self._has_same_trials(run)) is not None:
            if not same_trials:
                return {"data" if same_files else "files": DATA_CHANGED}
            self.remember_for(run.folder)
            return {"files": None, "data": None}
        if not same_files:
            return {"files": DATA_CHANGED}
        if same_subjects:
            self.remember_for(run.folder)
        return {"files": None} if same_subjects or (run.config.subjects and theirs <= ours) else {}

    def _is_at(self, path: str | None, run: StoredRun) -> bool:
        """Whether these data lie at `path`, or have moved here from it."""
        if not (path and self.path):
            return path == self.path
        if Path(path).exists():
            return Path(path).resolve() == Path(self.path).resolve()
        names = {
            name.partition(":")[0] for own in run.trial_names.values() for name in own.values()
        }
        return not (
            names.isdisjoint(recordings_of(self.trials.name))
            and set(run.info["origins"].values()).isdisjoint(self.trials.origins.values())
            and set(_files(run.data).values()).isdisjoint(_files(self.record).values())
        )

    def _has_same_files(self, run: StoredRun, subject: str) -> bool:
        if run.data.get("code", self.record["code"]) != self.record["code"]:
            return False
        then, now = run.data.get("files", {}).get(subject), self.trials.files.get(subject)
        if then and now:
            return then == now
        # Without the files' digests, the signals must do. They include each channel that is named.
        steps, ours = run.config.preprocess, self.config.preprocess
        if self.path and (steps.channels, steps.exclude) != (ours.channels, ours.exclude):
            return True
        own, names = self.trials.subject == subject, run.trial_names.get(subject, {})
        pairs = zip(self.trials.trial[own].tolist(), self.trials.name[own], strict=True)
        same_cues = all(names.get(str(number), name) == name for number, name in pairs)
        return same_cues and run.info["origins"][subject] == self.trials.origins[subject]

    def _has_same_trials(self, run: StoredRun) -> bool | None:
        """Whether its folds would see what they saw; None if it prepares its trials otherwise."""
        config, study = run.config, self.study
        if config.preprocess != self.config.preprocess:
            return None
        if run.info["identity"] != self.trials.identity:
            return False
        if config.pretrain and config.pretrain != self.config.pretrain:
            return None
        if "key" not in run.info or (run.data == self.record and not config.pretrain):
            return True
        try:
            again = Study.of(config, study.trials, study.pretraining if config.pretrain else [])
        except MibenchError:
            return False
        return run.info["key"] == run_key(run.method, config.seed, again.identity)


def _files(record: dict[str, Any]) -> dict[str, str]:
    return {name: each for own in record.get("files", {}).values() for name, each in own.items()}
