"""A page of figures of the data, before any training."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.report.document import Document
from mibench.report.figures import data
from mibench.report.figures.style import Plot, paper_style
from mibench.report.forms import file_name
from mibench.report.results import local_trials
from mibench.settings import Config

LEAD_SECONDS = (1.5, 1.0)  # before the cue: a baseline, and room for the filters to settle


class Inspection:
    """A section for each study."""

    def __init__(self, folder: Path, channels: Sequence[str] = ()) -> None:
        self.document, self.channels = Document(folder), channels

    def add(self, title: str, config: Config, trials: Trials, notes: Sequence[str]) -> None:
        picks, steps = data.choose_channels(trials, self.channels), config.preprocess
        unit = "scaled" if steps.zscore or steps.aligned else "µV"
        self.document.open("Data", title)
        for note in notes:
            self.document.note(note)
        name = f"{file_name(config.names['dataset'])}_{len(self.document.sections)}"
        figures: dict[str, Callable[[], Plot]] = {
            "spectra": partial(data.spectra, trials, picks, steps.band, unit),
            "ERD": lambda: data.erd(_from_before_the_cue(config, trials), picks, steps.band),
            "amplitudes": partial(data.amplitudes, trials, unit, steps.reject),
        }
        with paper_style():
            for kind, draw in figures.items():
                self.document.figure(name, kind, draw)

    def write(self) -> Path:
        introduction = (
            "The trials as a model would get them. Figures by class show the training part only."
        )
        return self.document.write_page("inspect.html", "Inspection", introduction, ".inspect.json")


def _from_before_the_cue(config: Config, trials: Trials) -> Trials:
    """The same trials with a baseline, if the recordings have one and are still here."""
    for lead in LEAD_SECONDS:
        if trials.tmin <= -lead:
            break
        changes = {"tmin": -lead, "tmax": trials.tmin + trials.duration, "bad_trials": "drop"}
        changes |= {"zscore": False, "align": "none", "align_online": False}
        steps = config.preprocess.model_copy(update=changes)
        with suppress(MibenchError):
            return local_trials(config.model_copy(update={"preprocess": steps}))
    return trials
