"""BCI2000's .dat files. MNE's reader gives neither the gains, the names nor TargetCode."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from mibench.data.files._channels.names import position
from mibench.data.files._events.labels import changes, choose_labels
from mibench.data.files.content import OWN_READER, Content, Reading, check_promise, microvolts_in
from mibench.errors import MibenchError

SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
LABEL_STATES = ("StimulusCode", "TargetCode")
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.IGNORECASE)


def read_bci2000(path: Path, reading: Reading) -> Content:
    """Read the signals, and an event wherever the state with the classes takes a new value."""
    n_bytes = path.stat().st_size
    reading.check_size(5 * n_bytes)  # the file, and 8 bytes for each value of 2
    data = path.read_bytes()
    first = dict(re.findall(r"(\w+)= *(\S+)", data[:200].split(b"\n")[0].decode("latin1")))
    sizes = [first.get(key, "") for key in ("HeaderLen", "SourceCh", "StatevectorLen")]
    sample_type = SAMPLE_TYPES.get(first.get("DataFormat", "int16"))
    if not all(map(str.isdecimal, sizes)) or sample_type is None:
        raise MibenchError(
            f"It has no BCI2000 header. Leave it out with dataset.pattern. {OWN_READER}"
        )
    n_header, n_chans, n_states = map(int, sizes)
    check_promise(n_header + 2 * n_chans + n_states, n_bytes, "bytes")
    header = data[:n_header].decode("latin1")
    frame = np.dtype([("signals", sample_type, (n_chans,)), ("states", "u1", (n_states,))])
    n_samples, n_spare = divmod(n_bytes - n_header, frame.itemsize)
    frames = np.frombuffer(data, frame, n_samples, n_header)

    offsets = [_quantity(text)[0] for text in _list(header, "SourceChOffset", n_chans)]
    gains = [_microvolts(text) for text in _list(header, "SourceChGain", n_chans)]
    signals = (frames["signals"] - np.array(offsets or 0.0)) * np.array(gains or 1.0)
    rate = re.search(r"\sSamplingRate= *(\S+)", header)
    content = Content(
        signals=signals.T,
        sfreq=_hertz(rate[1]) if rate else None,
        ch_names=_list(header, "ChannelNames", n_chans) or None,
        microvolts=1.0 if gains else None,
        layout="BCI2000",
    )
    if n_spare:
        content.faults.append("It ends within a sample, so it may be cut short.")
    _add_events(content, header, frames["states"], reading)
    return content


def _list(header: str, name: str, n_chans: int) -> list[str]:
    """A parameter with a value for each channel. Empty if it has fewer, or is automatic."""
    found = re.search(rf"\s{name}= *(\d+|\{{[^}}]*\}})([^\r\n]*)", header)
    if not found or (found[1].isdecimal() and int(found[1]) < n_chans):
        return []
    values = [unquote(value) for value in found[2].split("//")[0].split()[:n_chans]]
    return values if len(values) == n_chans and "auto" not in values else []


def _quantity(text: str) -> tuple[float, str]:
    if not (match := _QUANTITY.fullmatch(text)):
        raise MibenchError(
            f"Its header has {text[:20]!r} where a number is expected. Copy the file again."
        )
    return float(match[1]), match[2]


def _microvolts(text: str) -> float:
    number, unit = _quantity(text)
    return number * (microvolts_in(unit.replace("mu", "u")) or 1.0)


def _hertz(text: str) -> float:
    number, unit = _quantity(text)
    return 1000 * number if unit.lower() == "khz" else number


def _add_events(content: Content, header: str, states: np.ndarray, reading: Reading) -> None:
    section = header.partition("[ State Vector Definition ]")[2].partition("[")[0]
    places = {
        name: (8 * int(byte) + int(bit), int(n_bits))
        for name, n_bits, byte, bit in re.findall(r"(\w+) +(\d+) +\d+ +(\d+) +(\d+)", section)
    }
    names = [name for name in LABEL_STATES if name in places]
    if reading.labels:
        names = [list(places)[position(list(places), reading.labels, "dataset.labels", "state")]]
    values = {name: _state(states, *places[name]) for name in names}
    chosen = choose_labels({name: map(str, np.unique(values[name])) for name in names}, reading)
    content.label_hints = list(places)
    if chosen is not None and len(codes := values[chosen]):
        content.onsets = np.array([at for at in changes(codes) if codes[at]], dtype=int)
        content.labels = [str(code) for code in codes[content.onsets]]
        content.label_source = f"the state {chosen}"


def _state(states: np.ndarray, first_bit: int, n_bits: int) -> np.ndarray:
    """A state's value at each sample. Its bits are stored from the lowest."""
    check_promise(first_bit + n_bits, 8 * states.shape[1], "bits of states")
    values = np.zeros(len(states), dtype=np.int64)
    for power in range(min(n_bits, 62)):
        byte, bit = divmod(first_bit + power, 8)
        values |= (states[:, byte] >> bit & 1).astype(np.int64) << power
    return values
