"""mibench's launcher and default sweeper. Hydra takes plugins only from `hydra_plugins`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext

from mibench.config.loader import Loader
from mibench.config.overrides import as_text, parse, reparse
from mibench.config.sweeping import ComposedCell, Task, combinations, compose_cells
from mibench.errors import MibenchError
from mibench.secrets import redact


class FoldLauncher(Launcher):
    """Gives the task a whole batch at once, so that its cells share their data and workers."""

    def setup(self, *, hydra_context: HydraContext, task_function: Task, config: Any) -> None:
        assert isinstance(hydra_context.config_loader, Loader)
        self.loader, self.task = hydra_context.config_loader, task_function

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        # One choice of the sweeper is several cells if it names a preset.
        groups = [compose_cells(self.loader, reparse(each, self.loader)) for each in job_overrides]
        if not groups:
            return []
        results = iter(self.task([cell for cells in groups for cell in cells]))
        return [_job_return(cells, [next(results) for _ in cells]) for cells in groups]


def _job_return(cells: list[ComposedCell], results: list[float | MibenchError]) -> JobReturn:
    returned = JobReturn([redact(as_text(each)) for each in cells[0].given], cells[0].composed)
    errors = [result for result in results if isinstance(result, MibenchError)]
    scores = [result for result in results if not isinstance(result, MibenchError)]
    if errors:
        returned.status, returned.return_value = JobStatus.FAILED, errors[0]
    else:
        returned.status, returned.return_value = JobStatus.COMPLETED, sum(scores) / len(scores)
    return returned


@dataclass
class GridSweeper(Sweeper):
    """The cells of Hydra's basic sweeper, without its `multirun.yaml` and its stop at a failure."""

    max_batch_size: int | None
    params: dict[str, Any] | None

    def setup(self, *, hydra_context: HydraContext, task_function: Any, config: Any) -> None:
        self.loader = hydra_context.config_loader
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context, task_function, config
        )

    def sweep(self, arguments: list[str]) -> None:
        assert self.launcher
        if self.max_batch_size is not None and not (
            isinstance(self.max_batch_size, int) and self.max_batch_size > 0
        ):
            raise MibenchError("hydra.sweeper.max_batch_size counts cells. Give 1 or more.")
        params = [f"{key}={value}" for key, value in (self.params or {}).items()]
        n_launched = 0
        for batch in combinations(parse(params + arguments, self.loader), self.max_batch_size):
            self.launcher.launch(batch, n_launched)
            n_launched += len(batch)
