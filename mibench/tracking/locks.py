"""How the commands that share an output_dir keep out of each other's way."""

import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def writing(output_dir: Path) -> Iterator[None]:
    """MLflow's migrations and its look-up-then-create are not safe between processes."""
    with FileLock(output_dir / ".mlflow.lock"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def at_work(output_dir: Path) -> Iterator[None]:
    """A sign of life that the system takes back even when the command is killed outright."""
    file = output_dir / f".running-{uuid.uuid4().hex[:8]}.lock"
    try:
        with FileLock(file):
            yield
    finally:
        file.unlink(missing_ok=True)


def any_at_work(output_dir: Path) -> bool:
    for file in output_dir.glob(".running-*.lock"):
        try:
            with FileLock(file, timeout=0):
                pass
        except Timeout:
            return True
        file.unlink(missing_ok=True)
    return False
