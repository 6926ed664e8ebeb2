"""A run's folder. The folds' files are the record; all else is a view of them."""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import yaml

from mibench._identity.method import MethodIdentity, correction_name
from mibench._identity.model_spec import ModelSpec, specs_of
from mibench._notes import Note, restored
from mibench._versions import current
from mibench.csv_files import read_csv, write_csv
from mibench.data.cache import content_of
from mibench.errors import MibenchError
from mibench.protocols import Protocol, make_protocol
from mibench.runs._earlier import format1_method, may_ring, versions_of
from mibench.runs.job import RUN_FORMAT, FoldKey, fold_folder, read_record, read_scores
from mibench.runs.scores import by_subject, pool_folds
from mibench.runs.study import notes_under
from mibench.settings import Config
from mibench.storage import digest, read_json, write_json

SWEEP_FORMAT = 1
AUDIT_FORMAT = 2
DATA_CHANGED = "the data have changed"


def read_yaml(file: Path) -> Any:
    """As `yaml.safe_load`, by PyYAML's much quicker C part where that is installed."""
    return yaml.load(file.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


class StoredRun:
    """The folds that were finished when this object was made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.info: dict[str, Any] = read_json(folder / "run.json", RUN_FORMAT)
        keys = [(name, fold) for name, count in self.info["folds"].items() for fold in range(count)]
        present = set(folder.glob("folds/*"))
        self.finished: list[FoldKey] = [key for key in keys if self.fold_folder(*key) in present]
        # A run is complete without the folds that would only repeat another.
        skipped = set(map(tuple, self.info.get("repeats", []))) - set(self.finished)
        self.planned = [key for key in keys if key not in skipped]

    @property
    def name(self) -> str:
        return self.folder.name

    def fold_folder(self, subject: str, fold: int) -> Path:
        return fold_folder(self.folder, subject, fold)

    @cached_property
    def config(self) -> Config:
        file = self.folder / "config.yaml"
        try:
            config = Config.parse_stored(read_yaml(file))
        except (MibenchError, OSError, ValueError, yaml.YAMLError) as error:
            raise MibenchError(
                f"{file} cannot be read. {error} Restore the file, or move the run's folder "
                "elsewhere."
            ) from error
        path, moved_to = config.dataset.get("path"), self.data.get("path")
        if path and moved_to and Path(path).expanduser().absolute() != Path(moved_to):
            return config.model_copy(update={"dataset": config.dataset | {"path": moved_to}})
        return config

    @cached_property
    def data(self) -> dict[str, Any]:
        """Where its data were last seen, and the digests of their files; empty if unknown."""
        with suppress(MibenchError):
            return read_json(self.folder / "data.json")
        return {}

    def may_have(self, config: Config, method: MethodIdentity) -> bool:
        """A quick first look, since working out a method of format 1 imports its model."""
        if "method" in self.info:
            return self.method.recipe == method.recipe
        return self.config.model.get("_target_") == config.model.get("_target_")

    @cached_property
    def method(self) -> MethodIdentity:
        if "method" in self.info:
            return MethodIdentity(**self.info["method"])
        return format1_method(self.folder, self.config, self.info)

    @cached_property
    def protocol(self) -> Protocol:
        """Its protocol. If that is a user's class which is out of reach, only its facts."""
        try:
            return make_protocol(self.config.protocol)
        except MibenchError:
            stand_in = type("Unavailable", (Protocol,), {"folds": lambda *_: iter(())})
            for name, value in self.info.get("protocol", {}).items():
                setattr(stand_in, name, value)
            return stand_in(name=self.config.protocol["name"])

    @cached_property
    def models(self) -> list[ModelSpec]:
        """What its model and the members of `ensemble.also` declare."""
        if "models" in self.info:
            return [ModelSpec(**each) for each in self.info["models"]]
        return specs_of(self.config, self.folder.parents[1] / "cache")

    @property
    def complete(self) -> bool:
        return len(self.finished) == len(self.planned)

    @cached_property
    def superseded(self) -> str | None:
        """Why a later run takes this one's place, if one does."""
        if correction := self.outdated("method"):
            return f"made before {correction}"
        if (self.folder / "superseded.json").exists():
            return read_json(self.folder / "superseded.json")["reason"]
        return DATA_CHANGED if self.has_edited_files() else None

    def has_edited_files(self) -> bool:
        """Whether a file that it read is still in its place, but has other content."""
        if not (path := self.data.get("path")):
            return False
        folder = Path(path) if Path(path).is_dir() else Path(path).parent
        memos = self.folder.parents[1] / "cache/files"
        for name, then in (item for own in self.data["files"].values() for item in own.items()):
            with suppress(OSError):
                if content_of(folder / name, memos) != then:
                    return True
        return False

    def outdated(self, part: Literal["method", "data"]) -> str | None:
        """A change, since it was made, to the results of a component of its method or its data."""
        then = (self.info.get("versions") or versions_of(self.config, self.info))[part]
        for component, version in current(then).items():
            if version > then[component]:
                return correction_name(component, version)
        return None

    def _restored(self, name: Literal["marks", "notes"]) -> list[str]:
        return restored(self.info[name], self.info.get("kinds"))

    @property
    def fold_marks(self) -> list[str]:
        """Those that its trained models brought."""
        marks = (restored(each.get("marks", []), each.get("kinds")) for each in self.records)
        return list(dict.fromkeys(mark for own in marks for mark in own))

    def marks_of(self, n_folds: int) -> list[str]:
        """What must stand beside the scores of so many of its folds, wherever they are shown."""
        marks = list(dict.fromkeys([*self._restored("marks"), *self.fold_marks]))
        if self.info["format"] < 3 and may_ring(self.config):
            marks.append(Note("may_ring"))
        elif correction := self.outdated("data"):
            marks.append(Note("outdated_trials", correction=correction))
        if self.superseded:
            marks.append(Note("superseded", reason=self.superseded))
        if n_folds < len(self.planned):
            marks.append(Note("incomplete", n_done=n_folds, n_planned=len(self.planned)))
        return marks

    @property
    def marks(self) -> list[str]:
        return self.marks_of(len(self.finished))

    @cached_property
    def _rows(self) -> dict[FoldKey, dict[str, Any]]:
        return {key: read_scores(self.fold_folder(*key)) for key in self.finished}

    @cached_property
    def scores(self) -> pd.DataFrame:
        return self.scores_of(self.finished)

    def scores_of(self, folds: Collection[FoldKey]) -> pd.DataFrame:
        """A row for each finished one of `folds`. Give them to `by_subject` for the subjects'."""
        wanted = set(folds)
        scores = pd.DataFrame([row for key, row in self._rows.items() if key in wanted])
        return self.pooled(scores, [self] * len(scores))

    def pooled(self, scores: pd.DataFrame, owners: list["StoredRun"]) -> pd.DataFrame:
        """`scores`, each row of its own run in `owners`, pooled if this protocol asks for it."""
        if not (self.protocol.disjoint_tests and "n_test" in scores):
            return scores
        keys = zip(owners, scores["subject"], scores["fold"], strict=True)
        tables = [read_csv(run.fold_folder(*key) / "predictions.csv") for run, *key in keys]
        return pool_folds(scores, tables, self.info["classes"])

    @cached_property
    def records(self) -> list[dict[str, Any]]:
        return [read_record(self.fold_folder(*key)) for key in self.finished]

    @property
    def devices(self) -> list[str]:
        """Those that trained its folds, as far as they were recorded."""
        return sorted({record["device"] for record in self.records if record.get("device")})

    @property
    def notes(self) -> list[str]:
        """What was noticed about its data, and while its folds trained."""
        of_data = notes_under(self.protocol, self._restored("notes"))
        while_training = (note for record in self.records for note in record.get("notes", []))
        return list(dict.fromkeys([*of_data, *while_training]))

    @cached_property
    def trial_names(self) -> dict[str, dict[str, str]]:
        file = self.folder / "trials.json"
        return read_json(file) if file.exists() else {}

    def trial_name(self, subject: str, number: int | str) -> str:
        """Which raw samples a test trial is. Format 1 knew only its place in the subject's data."""
        known = self.trial_names.get(subject, {})
        return known.get(str(number), f"{self.info['origins'][subject]}/{number}")

    @cached_property
    def state(self) -> str:
        """Changes whenever the run's folds, scores or marks do."""
        return digest([RUN_FORMAT, list(self._rows.values()), self.marks])

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row a test trial and fold, with a column `p_<class>` for each class."""
        return self._gather("predictions.csv")

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row an epoch, stage, member and fold; empty for a classical model."""
        return self._gather("history.csv")

    def _gather(self, name: str) -> pd.DataFrame:
        files = (self.fold_folder(*key) / name for key in self._rows)
        tables = [read_csv(file) for file in files if name != "history.csv" or file.exists()]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def collate(self) -> None:
        """Bring `scores.csv`, `subjects.csv` and `predictions.csv` up to date with the folds."""
        files = [self.folder / f"{name}.csv" for name in ("scores", "subjects", "predictions")]
        receipt = self.folder / ".collated.json"

        def written() -> list[Any]:
            return [self.state, *(file.stat().st_size for file in files)]

        with suppress(MibenchError, OSError):
            if not self.finished or read_json(receipt) == written():
                return
        tables = self.scores, by_subject(self.scores).reset_index(), self.predictions
        for file, table in zip(files, tables, strict=True):
            write_csv(file, table)
        write_json(receipt, written())


def stored_runs(output_dir: Path) -> list[StoredRun]:
    """Every run under `output_dir` that has a finished fold."""
    runs = [StoredRun(file.parent) for file in sorted((output_dir / "runs").glob("*/run.json"))]
    return [run for run in runs if run.finished]


def read_audit(run: StoredRun) -> dict[str, Any] | None:
    path = run.folder / "audit.json"
    return read_json(path, AUDIT_FORMAT) if path.exists() else None
