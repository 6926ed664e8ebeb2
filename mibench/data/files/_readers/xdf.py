"""XDF, which LabRecorder writes: streams whose samples are matched by their time stamps."""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from mibench.data.files._channels.names import Kind, kind_of
from mibench.data.files._channels.units import scaling_factor, use_units
from mibench.data.files._events.labels import as_names, changes, choose_labels
from mibench.data.files._events.timing import (
    STALL_SECONDS,
    TOLERANCE,
    Positions,
    even_step,
    set_events,
    steady_clock,
)
from mibench.data.files.content import (
    Content,
    NoSuchName,
    Reading,
    check_promise,
    choices,
    microvolts_in,
)
from mibench.errors import MibenchError

Stream = dict[str, Any]
GAP_SECONDS = 0.5  # a longer loss of samples ends a run
HEADER_TAG, SAMPLES_TAG = 2, 3


def read_xdf(path: Path, reading: Reading) -> Content:
    """Read the stream of EEG, with the events of the stream of markers."""
    reading.check_size(4 * path.stat().st_size)
    data = path.read_bytes()
    n_whole = _check_chunks(data)
    with _refusing_damage():
        # pyxdf's removal of jitter would spread a loss of samples over the whole recording.
        streams, _ = pyxdf.load_xdf(io.BytesIO(data[:n_whole]), dejitter_timestamps=False)
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    eeg = _eeg_stream(streams, reading)
    content = _signals(eeg, reading)
    if n_whole < len(data):
        content.faults.append("It is cut short, and is read up to its last whole chunk.")
    _add_markers(content, [stream for stream in streams if stream is not eeg], reading)
    return content


def _check_chunks(data: bytes) -> int:
    """The length of the whole chunks. pyxdf would allocate whatever a damaged count asks for."""
    if not data.startswith(b"XDF:"):
        raise MibenchError("It is not an XDF file. Leave it out with dataset.pattern.")

    def count(at: int) -> tuple[int, int]:
        n_bytes = data[at] if at < len(data) else 1
        if n_bytes not in (1, 4, 8):
            raise MibenchError(f"It is damaged at byte {at}. Copy it again.")
        return int.from_bytes(data[at + 1 : at + 1 + n_bytes], "little"), at + 1 + n_bytes

    at, widths = 4, {}
    while at < len(data):
        length, start = count(at)
        if start + max(length, 2) > len(data):
            break
        tag, stream = data[start], data[start + 2 : start + 6]
        if tag == HEADER_TAG:
            stated = re.search(rb"<channel_count>\s*(\d+)", data[start : start + length])
            widths[stream] = int(stated[1]) if stated else 0
            check_promise(widths[stream], len(data), "channels")
        elif tag == SAMPLES_TAG:
            check_promise(count(start + 6)[0] * (widths.get(stream, 0) + 1), length, "values")
        at = start + length
    return at


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """pyxdf logs what it cannot parse and skips it, which would lose trials in silence."""
    logger, handler = logging.getLogger("pyxdf"), BufferingHandler(capacity=10**6)
    handler.setLevel(logging.ERROR)
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
    if any("footer" not in record.getMessage() for record in handler.buffer):
        raise MibenchError("Some of its samples are damaged. Copy it again.")


def _info(node: Any, *keys: str) -> Any:
    """The value at a path in a stream's description, or ""."""
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return node or ""


def _named(streams: list[Stream]) -> dict[str, Stream]:
    """The streams by name, or by number where a name is not enough."""
    names = [_info(stream["info"], "name") for stream in streams]
    return {
        name if name and names.count(name) == 1 else str(stream["info"]["stream_id"]): stream
        for name, stream in zip(names, streams, strict=True)
    }


def _channels(stream: Stream, key: str) -> list[str]:
    """The label, type or unit of each channel."""
    node, n_chans = _info(stream["info"], "desc", "channels"), np.shape(stream["time_series"])[1]
    described = node.get("channel", []) if isinstance(node, dict) else []
    if len(described) != n_chans:
        return [""] * n_chans
    return [_info(channel, key).strip() for channel in described]


def _is_regular(stream: Stream) -> bool:
    is_text = _info(stream["info"], "channel_format") == "string"
    return not is_text and float(_info(stream["info"], "nominal_srate") or 0) > 0


def _eeg_stream(streams: list[Stream], reading: Reading) -> Stream:
    regular = _named([stream for stream in streams if _is_regular(stream)])
    if not regular:
        raise MibenchError("It has no stream of samples. Leave it out with dataset.pattern.")
    if reading.stream:
        names = [name for name in regular if name.casefold() == reading.stream.casefold()]
    else:
        names = [n for n in regular if _info(regular[n]["info"], "type").upper() in ("EEG", "EXG")]
        names = names or [
            name for name in regular if Kind.EEG in map(kind_of, _channels(regular[name], "label"))
        ]
    if len(names) != 1:
        options = choices("stream", names or regular)
        raise MibenchError(f"Cannot tell which of its streams is the EEG. Set {options}.")
    return regular[names[0]]


def _signals(stream: Stream, reading: Reading) -> Content:
    info, labels = stream["info"], _channels(stream, "label")
    kinds = [kind.upper() for kind in _channels(stream, "type")]
    names = [label or f"ch{at + 1}" for at, label in enumerate(labels)]
    nominal, stamps = float(_info(info, "nominal_srate")), stream["time_stamps"]
    if not np.isfinite(stamps).all():
        raise MibenchError("Some of its time stamps are damaged. Copy it again.")
    sfreq = _rate(stamps, nominal, reading)
    clock = steady_clock(stamps, sfreq)
    content = Content(
        signals=np.array(stream["time_series"], dtype=float).T,
        sfreq=sfreq,
        ch_names=names if any(labels) else None,
        clock=clock,
        layout=f"XDF, the stream {_info(info, 'name')}",
        eog=[name for name, kind in zip(names, kinds, strict=True) if kind == "EOG"],
        known_eeg=[at for at, kind in enumerate(kinds) if kind == "EEG" and len(set(kinds)) > 1],
        may_be_volts=True,
    )
    if "EEG" in kinds:
        content.not_eeg = [at for at, kind in enumerate(kinds) if kind not in ("EEG", "EOG", "")]
    _use_units(content, stream, reading)
    if sfreq != nominal:
        content.faults.append(f"Its real rate, {sfreq:.2f} Hz, is used instead of {nominal:g} Hz.")
    steps = np.abs(np.diff(clock, prepend=clock[0]))
    if (is_break := steps > GAP_SECONDS).any():
        content.groups["run"] = np.cumsum(is_break) + 1
        content.faults.append(
            f"Breaks of {steps[is_break].sum():.3g} s divide it into {is_break.sum() + 1} runs."
        )
    return content


def _use_units(content: Content, stream: Stream, reading: Reading) -> None:
    scales = [microvolts_in(unit) for unit in _channels(stream, "unit")]
    factors = [scaling_factor(text) for text in _channels(stream, "scaling_factor")]
    if set(factors) != {1}:
        if isinstance(reading.unit, float):
            content.notes.append("dataset.unit replaces the scaling_factor of the stream.")
            return
        content.notes.append(
            "The samples are multiplied by the scaling_factor of the stream. If they are "
            "microvolts already, set dataset.unit=1."
        )
        pairs = zip(scales, factors, strict=True)
        scales = [scale if factor == 1 else (scale or 1) * factor for scale, factor in pairs]
    use_units(content, scales, reading)


def _rate(stamps: np.ndarray, nominal: float, reading: Reading) -> float:
    """The amplifier's rate, measured over the stretches in which no samples were lost."""
    span = min(round(STALL_SECONDS * nominal), len(stamps) - 1)
    measured = nominal
    for _ in range(2):  # the clock is steadier once the rate is nearly known
        seconds = np.diff(steady_clock(stamps, measured)[:: max(span, 1)])
        if not len(seconds) or np.percentile(seconds, 25) <= 0:
            return nominal
        whole = seconds[
            np.abs(seconds - np.percentile(seconds, 25, method="lower")) < 2 * TOLERANCE
        ]
        measured = float(span / whole.mean())
    error = abs(measured / nominal - 1)
    if error < (0.001 if len(whole) == len(seconds) else 0.01) or error * whole.sum() < TOLERANCE:
        return nominal
    is_exact = abs((even_step(stamps) or 0) * measured - 1) < 0.005
    if measured > 0.99 * nominal or is_exact:
        return round(measured, 2)
    if reading.sfreq is None:
        raise MibenchError(
            f"Its stream states {nominal:g} Hz, but has about {measured:.4g} samples per second "
            f"throughout. If samples were lost, set dataset.sfreq={nominal:g}. If the amplifier is "
            f"slower, set its rate, such as dataset.sfreq={measured:.4g}."
        )
    return reading.sfreq


def _add_markers(content: Content, streams: list[Stream], reading: Reading) -> None:
    markers = {}
    for name, stream in _named(streams).items():
        is_marker = re.search(r"(?i)marker|event|stim|trig", _info(stream["info"], "type"))
        if is_marker or not _is_regular(stream) or name == reading.labels:
            markers[name] = _markers(stream)
    if reading.labels:
        names = [name for name in markers if name.casefold() == reading.labels.casefold()]
        if not names and reading.labels not in (content.ch_names or ()):
            known = ", ".join([*markers, *(content.ch_names or ())])
            raise NoSuchName(f"It has no stream {reading.labels}. Set dataset.labels from {known}.")
        markers = {name: markers[name] for name in names}
    chosen = choose_labels({name: markers[name][0].tolist() for name in markers}, reading)
    if chosen is not None:
        labels, stamps = markers[chosen]
        on_clock = reading.model_copy(update={"onset_unit": None})
        set_events(content, labels, Positions(stamps, chosen, "clock"), on_clock)
        content.label_source = f"the stream {chosen}"


def _markers(stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    """A stream's events and their time stamps."""
    values = np.array(stream["time_series"])
    names = _channels(stream, "label")
    labels = as_names(values[:, names.index("MarkerValue") if "MarkerValue" in names else 0])
    if _is_regular(stream):
        events = np.array([at for at in changes(labels) if labels[at] != "0"], dtype=int)
        sfreq = float(_info(stream["info"], "nominal_srate"))
        return labels[events], steady_clock(stream["time_stamps"], sfreq)[events]
    events = np.flatnonzero(labels != "")
    return labels[events], stream["time_stamps"][events]
