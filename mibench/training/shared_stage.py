"""A stage that several runs would train alike, as calibration's sizes do on the other subjects."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from filelock import FileLock

from mibench.data.shelves import mark_used
from mibench.storage import digest
from mibench.training.state_file import DAMAGED, read_state, write_state
from mibench.training.transforms import StudyCache
from mibench.training.workspace import Stage

log = logging.getLogger(__name__)


@contextmanager
def shared_stage(
    stage: Stage, cache: StudyCache, settings: Any, arrays: list[np.ndarray]
) -> Iterator[None]:
    """Give `stage` the result that another run left, or else leave its own.

    `settings` and `arrays` are all that the result depends on. A run that needs a stage which
    another is training waits for it.
    """
    contents = [hashlib.sha256(array.tobytes()).hexdigest() for array in arrays]
    folder = cache.folder / "stages" / digest([cache.setup, settings])
    file = folder / f"{digest(contents)}.safetensors"
    mark_used(folder, {"stage": stage.name})
    with FileLock(file.with_suffix(".lock")):
        try:
            found = read_state(file) if file.exists() else None
        except DAMAGED:
            log.warning("A pre-trained network in the cache is damaged, and is trained again.")
            found = None
        if found:
            stage.keep(found)
        yield
        if not found:
            write_state(file, stage.recall())
