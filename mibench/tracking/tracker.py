"""What a command tells MLflow, which is imported only if the store lacks something."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.csv_files import to_csv
from mibench.errors import MibenchError
from mibench.report.sweeps import read_sweep
from mibench.runs.store import StoredRun
from mibench.settings import Tracking
from mibench.storage import digest
from mibench.tracking import content
from mibench.tracking.content import (
    ERROR,
    FOLDER,
    KEY,
    NAME,
    NAME_DIGEST,
    PARENT,
    STATE,
    ExpectedRow,
    Logged,
    Status,
    StoredSweep,
    run_entry,
)
from mibench.tracking.store import Store, at_work

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


RUN_FILES = ["config.yaml", "run.json", "audit.json"]
RUN_FILES += ["scores.csv", "subjects.csv", "predictions.csv"]
log = logging.getLogger(__name__)


class Tracker:
    """Each method changes only what is out of date. After a failure, they warn and do nothing."""

    def __init__(self, settings: Tracking, output_dir: Path) -> None:
        self.settings, self.output_dir, self.active = settings, output_dir, settings.enabled
        self.store = Store(settings, output_dir)
        self._writer, self._warned = Writer(self.store), False

    @property
    def client(self) -> "MlflowClient":
        return self.store.client

    @property
    def experiment_id(self) -> str:
        return self.store.experiment_id

    def log_run(
        self, stored: StoredRun, label: str = "", status: Status = "FINISHED", error: str = ""
    ) -> None:
        """Make the run's one MLflow run, or bring it up to date."""
        self._guarded(lambda: self._writer.run(stored, run_entry(stored, label, status, error)))

    def log_sweep(
        self, folder: Path, members: list[StoredRun], status: Status = "FINISHED"
    ) -> None:
        """Nest `members` under one run that holds the files of the sweep's `folder`."""

        def work() -> None:
            sweep = StoredSweep(folder, members)
            parent = self._writer.sweep(sweep, status)
            for stored in members:
                self._writer.tag(self._logged(stored), {PARENT: parent, sweep.tag: "true"})

        self._guarded(work)

    def log_audit(self, stored: StoredRun) -> None:
        """Add the metrics and verdict of the run's `audit.json`."""

        def work() -> None:
            self._writer.run(stored, run_entry(stored, "", self._logged(stored).status))

        self._guarded(work)

    def refresh(self, folder: Path) -> None:
        """Update the marks of another command's run, if the store shows that run."""

        def work() -> None:
            with suppress(MibenchError):  # a damaged run must not stop another
                stored = StoredRun(folder)
                store = self.store.of_experiment(stored.config.tracking.experiment)
                if (logged := store.find(stored.name)) and not logged.deleted:
                    Writer(store).run(stored, run_entry(stored, "", logged.status))

        self._guarded(work)

    def log_extra(
        self, stored: StoredRun, file: Path, metrics: dict[str, float], tags: dict[str, str]
    ) -> None:
        """Add a later analysis to the run."""
        self._guarded(lambda: self._writer.extra(self._logged(stored), file, metrics, tags))

    def try_again(self) -> None:
        """A store that failed earlier in a long command may be back."""
        self.active = self.settings.enabled

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """Meanwhile, `mibench ui` does not take running runs for those of a killed command."""
        with ExitStack() as stack:
            self._guarded(lambda: stack.enter_context(at_work(self.output_dir)))
            yield

    def _logged(self, stored: StoredRun) -> Logged:
        if (logged := self.store.find(stored.name)) is None:
            self._writer.run(stored, run_entry(stored, "", "FINISHED"))
            logged = self.store.find(stored.name)
        assert logged
        return logged

    def _guarded(self, work: Callable[[], object]) -> None:
        if not self.active:
            return
        try:
            with self.store.writing():
                work()
        except Exception as error:
            if not self._warned:
                log.warning(
                    "MLflow was not updated: %s. The results are safe in %s, and the same command "
                    "updates MLflow once the problem is fixed.",
                    self.store.explain(error),
                    self.output_dir / "runs",
                )
            self.active, self._warned = False, True


class Writer:
    def __init__(self, store: Store) -> None:
        self.store = store

    def run(self, stored: StoredRun, entry: ExpectedRow) -> str:
        """Returns the MLflow run's id, as `sweep` does."""
        return self._update(entry, [stored], lambda run: self._fill_run(run, stored, entry.status))

    def sweep(self, sweep: StoredSweep, status: Status) -> str:
        def fill(run: "Run") -> None:
            for file in sweep.files:
                self.store.client.log_artifact(run.info.run_id, str(file))
            blocks = []
            if status in ("FINISHED", "FAILED"):  # only then are its tables up to date
                blocks = read_sweep(sweep.folder, sweep.members)
            pick = content.only_pick(blocks)
            self._replace_metrics(run, content.pick_metrics(pick) if pick else {}, n_folds=0)
            for key, points in content.calibration_metrics(blocks).items():
                self._log_points(run, key, points)
            if (marks := content.sweep_marks(blocks)) is not None:
                self._set_tags(run.info.run_id, {"marks": "; ".join(marks) or "none"})

        return self._update(sweep.entry(status), sweep.members, fill)

    def extra(
        self, logged: Logged, file: Path, metrics: dict[str, float], tags: dict[str, str]
    ) -> None:
        values = [(content.valid_key(name), value, 0) for name, value in metrics.items()]
        self._log_metrics(logged.run_id, [each for each in values if math.isfinite(each[1])])
        self.store.client.log_artifact(logged.run_id, str(file))
        self.tag(logged, tags)

    def tag(self, logged: Logged, tags: dict[str, str]) -> None:
        if not logged.deleted and (new := dict(tags.items() - logged.tags.items())):
            self._set_tags(logged.run_id, new)
            self.store.ask(logged.tags[KEY])

    def _update(
        self, entry: ExpectedRow, runs: list[StoredRun], fill: Callable[["Run"], None]
    ) -> str:
        logged = self.store.find(entry.key)
        if logged and logged.shows(entry):
            return logged.run_id
        client, logged = self.store.client, self.store.ask(digest(entry.key)) or self._create(entry)
        run_id, tags = logged.run_id, dict(entry.tags)
        if logged.deleted:
            client.restore_run(run_id)
        tags |= self._name(logged, entry)
        if ERROR in logged.tags and entry.status != "FAILED":
            client.delete_tag(run_id, ERROR)
        if not logged.has_content_of(entry):
            run = client.get_run(run_id)
            fill(run)
            self._log_datasets(run, runs)
            self._set_status(run, entry.status, sum(map(content.seconds, runs)))
        # Last, so that an update that is cut short is made again.
        self._set_tags(run_id, tags | {STATE: entry.state})
        self.store.ask(digest(entry.key))
        return run_id

    def _name(self, logged: Logged, entry: ExpectedRow) -> dict[str, str]:
        """Give the run a name that no other has, and return the tags that record it."""
        name = logged.name_for(entry)
        is_new = logged.tags.get(NAME_DIGEST) != digest(name)
        if name == entry.name and is_new and self.store.has_name(name):
            name = entry.distinct_name
        if name != logged.name:
            self.store.client.update_run(logged.run_id, name=name)
        is_ours = name in (entry.name, entry.distinct_name)
        return {NAME_DIGEST: digest(name)} | ({NAME: name} if is_ours else {})

    def _create(self, entry: ExpectedRow) -> Logged:
        tags = {KEY: digest(entry.key), FOLDER: entry.key, NAME: entry.name}
        started = int(entry.started.timestamp() * 1000)
        run = self.store.client.create_run(self.store.experiment_id, started, tags, entry.name)
        return Logged(run.info.run_id, entry.name, "RUNNING", tags, deleted=False)

    def _fill_run(self, run: "Run", stored: StoredRun, status: Status) -> None:
        from mlflow.entities import Param

        client, run_id = self.store.client, run.info.run_id
        settings = content.parameters(stored).items()
        new = [Param(key, value) for key, value in settings if key not in run.data.params]
        client.log_batch(run_id, params=new)
        self._set_tags(run_id, content.tags(stored))
        metrics, n_folds = content.metrics(stored), len(stored.finished)
        if not run.data.metrics:  # Compare opens with the metric that was logged first
            self._log_metrics(run_id, [("accuracy", metrics.pop("accuracy", math.nan), n_folds)])
        self._replace_metrics(run, metrics, n_folds)
        if status == "RUNNING":
            client.log_artifact(run_id, str(stored.folder / "config.yaml"))
            return
        stored.collate()
        for file in (stored.folder / name for name in RUN_FILES):
            if file.exists():
                client.log_artifact(run_id, str(file))
        if len(stored.history):
            client.log_text(run_id, to_csv(stored.history), "history.csv")
        # MLflow cannot take back a point of a curve, so curves wait for the end.
        if status == "FINISHED" and "curves" not in run.data.tags:
            self._log_metrics(run_id, content.curves(stored), run.info.start_time)
            self._set_tags(run_id, {"curves": f"mean of {len(stored.finished)} folds"})

    def _replace_metrics(self, run: "Run", metrics: dict[str, float], n_folds: int) -> None:
        """MLflow shows the newest value of the highest step, and can delete none."""
        shown, step = run.data.metrics, n_folds
        if "n_folds" in shown:
            history = self.store.client.get_metric_history(run.info.run_id, "n_folds")
            step = max(step, *(point.step for point in history))
        gone = {key: math.nan for key in shown if content.is_score(key)}
        changed = [
            (key, value, step)
            for key, value in (gone | metrics).items()
            if math.isfinite(value) or math.isfinite(shown.get(key, math.nan))
        ]
        self._log_metrics(run.info.run_id, changed)

    def _log_points(self, run: "Run", key: str, points: dict[int, float]) -> None:
        """Those that the metric lacks, since MLflow would draw a step twice."""
        run_id, known = run.info.run_id, set()
        if key in run.data.metrics:
            known = {(p.step, p.value) for p in self.store.client.get_metric_history(run_id, key)}
        new = [(key, value, step) for step, value in points.items() if (step, value) not in known]
        self._log_metrics(run_id, new)

    def _log_metrics(
        self, run_id: str, values: Iterable[tuple[str, float, int]], timestamp: int | None = None
    ) -> None:
        client = self.store.client
        from mlflow.entities import Metric

        timestamp = timestamp or int(time.time() * 1000)
        metrics = [Metric(key, float(value), timestamp, int(step)) for key, value, step in values]
        client.log_batch(run_id, metrics=metrics)

    def _log_datasets(self, run: "Run", runs: list[StoredRun]) -> None:
        from mlflow.entities import Dataset, DatasetInput

        known = {each.dataset.name for each in run.inputs.dataset_inputs} if run.inputs else set()
        datasets = {content.dataset_name(each): each for each in runs}
        new = [
            DatasetInput(Dataset(name, digest(stored.info["identity"])[:8], "code", '{"tags": {}}'))
            for name, stored in datasets.items()
            if name not in known
        ]
        if new:
            self.store.client.log_inputs(run.info.run_id, new)

    def _set_status(self, run: "Run", status: Status, seconds: float) -> None:
        if status == "RUNNING":
            self.store.client.update_run(run.info.run_id, status)
        else:  # MLflow's duration is the end minus the start
            end = run.info.start_time + round(1000 * seconds)
            self.store.client.set_terminated(run.info.run_id, status, end)

    def _set_tags(self, run_id: str, tags: dict[str, str]) -> None:
        if tags:
            client = self.store.client
            from mlflow.entities import RunTag

            client.log_batch(run_id, tags=[RunTag(*tag) for tag in tags.items()])
