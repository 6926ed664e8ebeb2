"""What a command tells MLflow."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.errors import MibenchError
from mibench.runs.store import StoredRun
from mibench.settings import Tracking
from mibench.tracking import locks
from mibench.tracking.entries import PARENT, Logged, Status, StoredSweep, run_entry
from mibench.tracking.store import Store
from mibench.tracking.writer import Writer

if TYPE_CHECKING:
    from mlflow import MlflowClient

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
            entry = run_entry(stored, "", self._logged(stored).status)
            self._writer.run(stored, replace(entry, renames=False))

        self._guarded(work)

    def refresh(self, folder: Path) -> None:
        """Update the marks of another command's run, if the store shows that run."""

        def work() -> None:
            with suppress(MibenchError):  # a damaged run must not stop another
                stored = StoredRun(folder)
                experiment = {"experiment": stored.config.tracking.experiment}
                store = Store(self.settings.model_copy(update=experiment), self.output_dir)
                if (logged := store.find(stored.name)) and not logged.deleted:
                    entry = run_entry(stored, "", logged.status)
                    Writer(store).run(stored, replace(entry, renames=False))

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
            self._guarded(lambda: stack.enter_context(locks.at_work(self.output_dir)))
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
            with locks.writing(self.output_dir):
                work()
        except Exception as error:
            if not self._warned:
                log.warning(
                    "MLflow was not updated: %s. The results are safe in %s, and the same command "
                    "fills MLflow in once that is mended.",
                    self.store.explain(error),
                    self.output_dir / "runs",
                )
            self.active, self._warned = False, True
