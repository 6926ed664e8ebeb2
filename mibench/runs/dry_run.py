"""What a command would do, found without a download, and without writing to its output_dir."""

from mibench.data.preview import Preview, preview_trials
from mibench.data.source import make_source
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs.archive import Archive
from mibench.runs.plan import Run, preview_run
from mibench.runs.schedule import Cell
from mibench.runs.study import STUDY_KEYS, Study, load_study, study_key
from mibench.settings import Config
from mibench.storage import digest


class DryRun:
    """Gives each of `cells` its `run` or its `error`."""

    def __init__(self, cells: list[Cell]) -> None:
        self.cells, self.config = cells, cells[0].config
        self._previews: dict[str, Preview] = {}
        archives = {folder: Archive(folder) for folder in {c.config.output_dir for c in cells}}
        studies: dict[str, Study] = {}
        for cell in cells:
            config = cell.config
            try:
                if (key := study_key(config)) not in studies:
                    studies[key] = load_study(config, self._trials)
                study, archive = studies[key], archives[config.output_dir]
                cell.run = preview_run(config, study, archive, self._is_guessed(study))
            except MibenchError as error:
                cell.error = str(error)
        if not self.runs and len({cell.error for cell in cells}) == 1:
            raise MibenchError(cells[0].error)

    @property
    def runs(self) -> list[Run]:
        """The distinct runs; two cells may come to the same one."""
        return list({cell.run.folder: cell.run for cell in self.cells if cell.run}.values())

    @property
    def previews(self) -> list[Preview]:
        return list(self._previews.values())

    @property
    def trusts_stored_folds(self) -> bool:
        """Whether some folds count as done although their trials could not be compared."""
        return any(run.n_done and self._is_guessed(run.study) for run in self.runs)

    def _trials(self, config: Config) -> Trials:
        key = digest(config.model_dump(mode="json", include=STUDY_KEYS - {"protocol", "pretrain"}))
        if key not in self._previews:
            source = make_source(config.dataset, config.data_dir)
            self._previews[key] = preview_trials(
                source, config.preprocess, config.output_dir / "cache", config.subjects
            )
        return self._previews[key].trials

    def _is_guessed(self, study: Study) -> bool:
        guessed = {each.trials.identity for each in self.previews if each.n_guessed}
        return bool(guessed & set(study.identities))
