"""The source behind `dataset=files`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

from mibench.data.source import Recording, Source, natural_order
from mibench.settings import UserPath


class Files(Source):
    """MATLAB files of epochs, (time, channels, trials). The last session is the test part."""

    location_fields: ClassVar[set[str]] = {"data_dir", "path"}

    path: UserPath
    pattern: str
    sfreq: float
    ch_names: list[str]

    def _matches(self) -> list[re.Match[str]]:
        regex = re.sub(
            r"\{(\w+)(?::(\d+))?\}",
            lambda field: f"(?P<{field[1]}>.{{{field[2] or '1,'}}})",
            self.pattern,
        )
        names = natural_order(file.name for file in self.path.iterdir())
        return [match for name in names if (match := re.fullmatch(regex, name))]

    def subjects(self) -> list[str]:
        return natural_order(match["subject"] for match in self._matches())

    def files(self, subject: str) -> list[Path]:
        return [self.path / match[0] for match in self._matches() if match["subject"] == subject]

    def recordings(self, subject: str) -> Iterator[Recording]:
        from scipy.io import loadmat

        matches = [match for match in self._matches() if match["subject"] == subject]
        for match in matches:
            variables = loadmat(self.path / match[0])
            yield Recording(
                name=match[0],
                signals=variables["data"].T,
                sfreq=self.sfreq,
                ch_names=self.ch_names,
                labels=[str(label) for label in variables["label"].ravel()],
                session=match["session"],
                is_test=match is matches[-1],
            )
