"""A download's bytes, speed and time left: a bar on a terminal, and otherwise a line at times."""

import logging
import time
from datetime import timedelta

from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, Progress, TextColumn

SECONDS_BETWEEN_LINES = 30

log = logging.getLogger(__name__)


class Meter:
    """Shown only while the command waits, so that nothing else writes through the bar."""

    def __init__(self, name: str, total: float) -> None:
        console = Console(stderr=True)
        self._name, self._has_bar = name, console.is_terminal
        self._bar = Progress(
            BarColumn(20),
            TextColumn("{task.description}", markup=False),
            console=console,
            auto_refresh=False,
            transient=True,
            speed_estimate_period=120,
            get_time=time.monotonic,
        )
        self._task = self._bar.add_task("", total=total or None)
        self._last_line = time.monotonic()
        self._is_new = True
        self._said: set[str] = set()

    def show(self, n_bytes: int) -> None:
        if self._is_new:  # what an earlier command left says nothing of the speed
            self._bar.reset(self._task, completed=n_bytes)
            self._is_new = False
        self._bar.update(self._task, completed=n_bytes)
        if self._has_bar:
            self._bar.update(self._task, description=self._describe())
            self._bar.start()
            self._bar.refresh()
        elif time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info("Downloading %s", self._describe())

    def hide(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def warn(self, warnings: list[str]) -> None:
        """Log those of `warnings` that are new."""
        for warning in list(warnings):
            if warning not in self._said:
                self._said.add(warning)
                self.hide()
                log.warning("%s", warning)

    def _describe(self) -> str:
        (task,) = self._bar.tasks
        text = f"{self._name}: {decimal(int(task.completed))}"
        if task.total:
            text += f" of {decimal(int(task.total))}"
        if task.speed:
            text += f", {decimal(int(task.speed))}/s"
        if task.time_remaining:
            text += f", {timedelta(seconds=task.time_remaining)} left"
        return text
