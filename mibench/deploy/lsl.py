"""Lab Streaming Layer: finding a stream, reading it, and publishing one. Only this knows pylsl."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from mibench.data.source import Recording
from mibench.errors import MibenchError

POLL = 0.2  # seconds; Ctrl-C waits for a call into liblsl to return
PLAYED_CHUNK = 0.02  # seconds


def load_pylsl() -> ModuleType:
    try:
        import pylsl
    except ImportError as error:
        raise MibenchError("Reading a live stream needs pylsl. Run pip install pylsl.") from error
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0]
        raise MibenchError(
            f"pylsl cannot load its library ({cause}). Install liblsl, and name its file in the "
            "environment variable PYLSL_LIB."
        ) from error
    return pylsl


class Inlet:
    """The stream called `name`. `timeout` is the longest wait for it, and for its next sample.

    `stopped` ends the search, as Ctrl-C does, or the chunks.
    """

    def __init__(self, name: str, timeout: float, stopped: threading.Event) -> None:
        pylsl = load_pylsl()
        self.name, self.timeout, self._stopped = name, timeout, stopped
        self._errors = (pylsl.util.LostError, pylsl.util.TimeoutError)
        found = _find(name, timeout, stopped)
        if found.channel_format() == pylsl.cf_string:
            raise MibenchError(
                f"The stream {name} carries text, not EEG. Name the amplifier's stream."
            )
        # Without recovery, so that a sender that restarts with other settings is never decoded.
        self._inlet = pylsl.StreamInlet(
            found, recover=False, processing_flags=pylsl.proc_clocksync, as_numpy=True
        )
        with self._watching():
            info = self._inlet.info(timeout)
            self._inlet.time_correction(timeout)  # the first takes a while
        self.sfreq: float = info.nominal_srate()  # 0 if it states none
        self.n_chans: int = info.channel_count()
        self.ch_names, self.units = (_of_channels(info, key) for key in ("label", "unit"))
        self.factors = _of_channels(info, "scaling_factor")

    def chunks(self, n_samples: float = np.inf) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks (n_chans, any) and their stamps on this machine's clock, up to `n_samples`."""
        with self._watching():
            self._inlet.open_stream(self.timeout)
        heard = time.monotonic()
        while n_samples > 0 and not self._stopped.is_set():
            with self._watching():
                samples, stamps = self._inlet.pull_chunk(POLL, min_samples=1)
            if len(stamps):
                yield samples.T, stamps
                heard, n_samples = time.monotonic(), n_samples - len(stamps)
            elif time.monotonic() - heard > self.timeout:
                raise MibenchError(
                    f"The stream {self.name} has sent nothing for {self.timeout:g} s. Check that "
                    "the amplifier is on and acquiring, or raise --timeout."
                )

    @property
    def n_waiting(self) -> int:
        return self._inlet.samples_available()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except self._errors as error:
            raise MibenchError(
                f"The stream {self.name} was lost. Check its program, the network and the "
                "firewall, and start again."
            ) from error


def _find(name: str, timeout: float, stopped: threading.Event) -> Any:
    deadline = time.monotonic() + timeout
    while True:
        # All streams, and not the first of that name: two amplifiers may share a name.
        streams = load_pylsl().resolve_streams(min(timeout, 1.0))
        if stopped.is_set():
            raise KeyboardInterrupt
        named = [each for each in streams if each.name() == name]
        if len(named) == 1:
            return named[0]
        if named:
            raise MibenchError(
                f"{len(named)} streams are called {name}, on "
                f"{', '.join(each.hostname() for each in named)}. Rename or stop all but one."
            )
        if time.monotonic() >= deadline:
            others = ", ".join(sorted(f"{each.name()} ({each.type()})" for each in streams))
            remedy = "Start the amplifier's LSL program, and check the firewall."
            raise MibenchError(
                f"No stream called {name} was found in {timeout:g} s. "
                + (f"Choose from {others}." if others else remedy)
            )


def _of_channels(info: Any, key: str) -> list[str]:
    """What the description says of each channel; empty texts unless it describes every one."""
    values, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(key).strip())
        channel = channel.next_sibling("channel")
    return values if len(values) == info.channel_count() else [""] * info.channel_count()


def open_outlet(name: str, kind: str, ch_names: Sequence[str], sfreq: float, unit: str) -> Any:
    pylsl = load_pylsl()
    # The source's id lets a reader carry on when this command is started again.
    info = pylsl.StreamInfo(name, kind, len(ch_names), sfreq, "float32", f"mibench {name}")
    info.set_channel_labels(list(ch_names))
    info.set_channel_units(unit)
    return pylsl.StreamOutlet(info)


@contextmanager
def playing(recording: Recording, name: str) -> Iterator[None]:
    """Send a continuous recording at its own pace, as an amplifier would, once it is read."""
    if recording.onsets is None:
        raise MibenchError(f"{recording.name} holds epochs. Give a continuous recording to --play.")
    clock, sfreq = load_pylsl().local_clock, recording.sfreq
    outlet = open_outlet(name, "EEG", recording.ch_names, sfreq, "microvolts")
    stopped = threading.Event()

    def send() -> None:
        while not outlet.wait_for_consumers(POLL):
            if stopped.is_set():
                return
        began, size = clock(), max(round(PLAYED_CHUNK * sfreq), 1)
        for start in range(0, recording.signals.shape[1], size):
            chunk = recording.signals[:, start : start + size]
            due = began + (start + chunk.shape[1]) / sfreq
            if stopped.wait(max(due - clock(), 0)):
                return
            outlet.push_chunk(chunk.T, due)

    thread = threading.Thread(target=send, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
