"""`mibench live DECODER --stream NAME`."""

import logging
import signal
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from threading import Event
from typing import TYPE_CHECKING

from mibench.commands import decoding
from mibench.errors import MibenchError

if TYPE_CHECKING:
    import numpy as np

    from mibench.decoder import Decoder

BAR = 20  # characters
MOST_WAITING = 1.0  # seconds of unread samples, beyond which the user is warned

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    decoding.add_decoder(parser)
    add = parser.add_argument
    add(
        "settings",
        nargs="*",
        metavar="dataset.KEY=VALUE",
        help="settings for reading the files of --reference and --play",
    )
    add(
        "--stream",
        required=True,
        metavar="NAME",
        help="the name of the LSL stream that carries the EEG",
    )
    add(
        "--publish",
        metavar="NAME",
        help="the name of the output stream (default: the input's name plus -probabilities)",
    )
    decoding.add_step(parser)
    add(
        "--channels",
        metavar="A,B,...",
        help="the names of all channels, to use instead of the stream's own",
    )
    add(
        "--unit",
        help="the unit to use instead of the stream's: V, mV, uV, nV or microvolts per count",
    )
    add(
        "--sfreq",
        type=float,
        metavar="HZ",
        help="the sampling rate to use instead of the stream's own",
    )
    add(
        "--max-gap",
        type=float,
        default=0.1,
        metavar="SECONDS",
        help="a longer jump in the time stamps counts as a gap (default: 0.1)",
    )
    add(
        "--timeout",
        type=float,
        default=10,
        metavar="SECONDS",
        help="how long to wait for the stream or its next sample (default: 10)",
    )
    add(
        "--play",
        metavar="FILE",
        help="play this recording as the stream, to try it without an amplifier",
    )


def run(arguments: Namespace) -> None:
    from mibench.terminal import say

    decoding.check_positive(arguments, "step", "max_gap", "timeout")
    if arguments.sfreq is not None and not 0 < arguments.sfreq < float("inf"):
        raise MibenchError(f"--sfreq {arguments.sfreq:g} is not valid. Give a rate above 0 Hz.")
    if arguments.publish == arguments.stream:
        raise MibenchError("--publish names the stream that is read. Give another name.")
    if wrong := [text for text in arguments.settings if not decoding.is_setting(text)]:
        raise MibenchError(
            f"{wrong[0]} does not have the form dataset.KEY=VALUE. Give a recording with --play."
        )
    if arguments.settings and not arguments.play and arguments.reference in (None, "none"):
        raise MibenchError(
            f"{arguments.settings[0]} describes a file, but no file is read. Describe the stream "
            "with --channels, --unit and --sfreq."
        )
    latencies: list[float] = []
    try:
        with suppress(KeyboardInterrupt):
            _connect(arguments, latencies)
        say("Stopped.")
    finally:
        if latencies:
            say(_latency(latencies))


def _connect(arguments: Namespace, latencies: list[float]) -> None:
    from mibench.deploy import lsl

    lsl.load_pylsl()
    source = decoding.file_reader(arguments.settings, arguments.config_dir)
    files = decoding.split_inputs([arguments.play])[0] if arguments.play else []
    played = [source.read_recording(file) for file in files]
    decoder = decoding.open_decoder(arguments, source, played)
    with _stop_on_ctrl_c() as stopped:
        if not played:
            _decode(decoder, arguments, latencies, float("inf"), stopped)
            return
        with lsl.playing(played[0], arguments.stream):
            _decode(decoder, arguments, latencies, played[0].signals.shape[-1], stopped)
    if not latencies and not stopped.is_set():
        log.warning("The recording ended before a whole window of %g s.", decoder.duration)


def _decode(
    decoder: "Decoder",
    arguments: Namespace,
    latencies: list[float],
    n_samples: float,
    stopped: Event,
) -> None:
    """Decode `n_samples`. Adds to `latencies` the seconds from a chunk to each prediction."""
    from mibench.deploy import lsl
    from mibench.deploy.live import LiveDecoder
    from mibench.terminal import say, show_notes
    from mibench.training.environment import fixed_threads

    say(f"Looking for the stream {arguments.stream}.", "dim")
    inlet = lsl.Inlet(arguments.stream, arguments.timeout, stopped)
    ch_names, sfreq = inlet.ch_names, arguments.sfreq or inlet.sfreq
    if arguments.channels is not None:
        ch_names = [name.strip() for name in arguments.channels.split(",")]
    if len(ch_names) != inlet.n_chans:
        raise MibenchError(
            f"--channels names {len(ch_names)} channels, and the stream has {inlet.n_chans}. Name "
            "them all, in the stream's order."
        )
    options = {name: getattr(arguments, name) for name in ("unit", "step", "max_gap")}
    live = LiveDecoder(decoder, sfreq, ch_names, inlet.units, factors=inlet.factors, **options)
    name = arguments.publish or f"{arguments.stream}-probabilities"
    rate = min(1 / arguments.step, sfreq)
    outlet = lsl.open_outlet(name, "Probabilities", decoder.classes, rate, "probability")
    show_notes(live.notes)
    if decoder.provenance.get("simulated"):
        show_notes(["This decoder was trained on simulated data."])
    say(
        f"Reading {len(decoder.ch_names)} of {inlet.n_chans} channels at {sfreq:g} Hz, and "
        f"publishing {name} from {decoder.duration:g} s on. Ctrl-C ends it."
    )
    first, is_behind = None, False
    # Waking more threads for each window takes longer than the window's work.
    with fixed_threads(1, with_torch=False), _warnings_once(), _display(decoder.classes) as show:
        for samples, stamps in inlet.chunks(n_samples):
            arrived, first = time.perf_counter(), stamps[0] if first is None else first
            predictions = live.push(samples, stamps)
            for prediction, stamp in predictions:
                outlet.push_sample(prediction.probabilities, stamp)
                latencies.append(time.perf_counter() - arrived)
            for prediction, stamp in predictions:
                show(stamp - first + 1 / sfreq, prediction.probabilities)
            # Samples that were pulled at once, or wait still, came while the last were decoded.
            waiting = (len(stamps) + inlet.n_waiting) / sfreq
            if waiting > MOST_WAITING and not is_behind:
                log.warning("Decoding is %.1f s behind. If this continues, raise --step.", waiting)
            is_behind = waiting > MOST_WAITING


@contextmanager
def _stop_on_ctrl_c() -> Iterator[Event]:
    """The first Ctrl-C or SIGTERM only sets the event, and a second interrupts as usual.

    An exception could fall between publishing a prediction and counting it, or into liblsl's
    closing of a stream.
    """
    stopped = Event()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        stopped.set()
        restore()

    for number in handlers:
        signal.signal(number, stop)
    try:
        yield stopped
    finally:
        restore()


@contextmanager
def _warnings_once() -> Iterator[None]:
    """Python would repeat a model's warning for each window, since libraries reset its record."""
    tell = cache(log.warning)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: tell(str(message))
        yield


@contextmanager
def _display(classes: list[str]) -> Iterator[Callable[[float, "np.ndarray"], None]]:
    """Bars that are redrawn in a terminal; elsewhere, a line for each prediction."""
    from rich.live import Live
    from rich.text import Text

    from mibench.terminal import console

    def line(seconds: float, probabilities: "np.ndarray") -> None:
        shares = (f"{name} {p:.3f}" for name, p in zip(classes, probabilities, strict=True))
        print(f"{seconds:8.2f} s", *shares, sep="  ", flush=True)

    def bars(seconds: float, probabilities: "np.ndarray") -> None:
        rows, width = [f"{seconds:.1f} s"], max(map(len, classes))
        for name, p in zip(classes, probabilities, strict=True):
            bar = "█" * round(BAR * p) if p > 0 else ""  # NaN has none
            rows.append(f"{name:{width}}  {bar:·<{BAR}} {p:.2f}")
        screen.update(Text("\n".join(rows)), refresh=True)

    if not console.is_terminal:
        yield line
        return
    with Live(console=console, auto_refresh=False) as screen:
        yield bars


def _latency(latencies: list[float]) -> str:
    import numpy as np

    from mibench.terminal import counted

    median, most = 1000 * np.percentile(latencies, [50, 99])
    return (
        f"Published {counted(len(latencies), 'prediction')}. From a chunk to its prediction took "
        f"{median:.1f} ms at the median, and {most:.1f} ms at the 99th percentile."
    )
