"""The formats that MNE reads: EDF, BDF, GDF, BrainVision, EEGLAB and FIF, in BIDS or not."""

import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mibench.data.files._channels.devices import recognise
from mibench.data.files._channels.names import STATUS
from mibench.data.files._events.labels import as_name, changes, choose_labels, holds_wanted
from mibench.data.files._events.timing import CUT, cuts_at
from mibench.data.files._finding.sidecars import bids_root, files_read, suffix_of
from mibench.data.files._readers.encoding import guess_code_page
from mibench.data.files._readers.structs import eeglab_positions
from mibench.data.files._readers.variables import check_mat5, load_variables
from mibench.data.files.content import Content, NoSuchName, Reading, check_promise
from mibench.errors import MibenchError
from mibench.settings import locate

FORMAT_NAMES = {
    ".edf": "EDF",
    ".bdf": "BDF",
    ".gdf": "GDF",
    ".vhdr": "BrainVision",
    ".set": "EEGLAB",
    ".fif": "FIF",
    ".fif.gz": "FIF",
}


def read_mne(path: Path, reading: Reading) -> Content:
    """Read a continuous recording or a file of epochs."""
    n_bytes = sum(file.stat().st_size for file in files_read(path))
    reading.check_size(n_bytes)
    suffix = None if reading.reader else suffix_of(path)
    if suffix == ".set":
        check_mat5(path, reading)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        data = _call(reading.reader, path) if reading.reader else _open(path, reading)
        is_raw = isinstance(data, mne.io.BaseRaw)
        n_samples = data.n_times if is_raw else len(data.events) * len(data.times)
        n_values = len(data.ch_names) * n_samples
        if suffix in (".vhdr", ".fif"):
            check_promise(n_values, n_bytes, "values")
        reading.check_size(8.0 * n_values)
        content = _signals(data, is_typed=bids_root(path) is not None)
        content.layout = reading.reader or FORMAT_NAMES[suffix or ""]
        if device := recognise(data.ch_names).name:
            content.layout = f"{device}, {content.layout}"
        if is_raw:
            content.faults += _check_length(path, data) if suffix else []
            _add_events(content, data, reading)
            content.bad_spans = _bad_spans(data)
        else:
            names = {code: name for name, code in data.event_id.items()}
            content.labels = [as_name(names[code]) for code in data.events[:, 2]]
            content.rejected = np.array(["boundary" in name.split("/") for name in content.labels])
            content.tmin = float(data.tmin)
            content.positions = _positions(path, data, reading)
            content.label_source = "the events of the epochs"
    for warning in caught:
        if lost := re.match(r"Omitted (\d+) annotation", str(warning.message)):
            content.faults.append(f"{lost[1]} events lie outside the recording and give no trial.")
    return content


def _positions(path: Path, epochs: Any, reading: Reading) -> np.ndarray | None:
    """Each cue's time in the recording that the epochs were cut from, in seconds."""
    if suffix_of(path) == ".set" and not reading.reader:
        variables = load_variables(path, reading)
        return eeglab_positions(variables, "EEG." if "EEG.srate" in variables else "")
    samples = epochs.events[:, 0]
    if (np.diff(np.sort(samples)) == 1).all():  # EpochsArray's default merely counts
        return None
    # Events keep the rate of the raw recording when epochs are resampled or decimated.
    return samples / float(np.ravel(epochs._raw_sfreq)[0])


def _bad_spans(raw: Any) -> list[tuple[float, float]]:
    annotations = raw.annotations
    starts, names = annotations.onset - raw.first_time, annotations.description
    ends = starts + np.nan_to_num(annotations.duration)
    is_bad = np.array([name.lower().startswith("bad") for name in names], dtype=bool)
    # The duration of a boundary is that of what was cut out.
    is_cut = np.array([bool(CUT.fullmatch(name)) for name in names], dtype=bool)
    spans = zip(starts[is_bad].tolist(), ends[is_bad].tolist(), strict=True)
    return [*spans, *cuts_at(starts[is_cut])]


def _call(reader: str, path: Path) -> Any:
    read = locate(reader)
    try:
        data = read(path)
    except Exception as error:
        raise MibenchError(
            f"dataset.reader={reader} failed with {error!r}. Correct it, or leave the file out "
            "with dataset.pattern."
        ) from error
    if not isinstance(data, mne.io.BaseRaw | mne.BaseEpochs):
        raise MibenchError(
            f"dataset.reader={reader} returned a {type(data).__name__}. Return one MNE Raw or "
            "Epochs, such as a mne.io.RawArray in volts."
        )
    return data


def _open(path: Path, reading: Reading) -> Any:
    suffix = suffix_of(path)
    if suffix in (".fif", ".fif.gz"):
        if mne.what(path) == "epochs":
            return mne.read_epochs(path, preload=False)
        return mne.io.read_raw_fif(path)
    options = {"encoding": reading.encoding or "utf8"} if suffix in (".edf", ".bdf") else {}
    try:
        return _open_raw(path, options)
    except Exception as error:
        # MNE tells these two cases apart by their messages alone.
        if suffix == ".set" and "number of trials" in str(error):
            return mne.read_epochs_eeglab(path)
        if options and not reading.encoding and "latin1" in str(error):
            raw = _open_raw(path, {"encoding": "latin1"})
            words = " ".join(set(raw.annotations.description)).encode("latin1", errors="replace")
            page = guess_code_page(words, reading.wanted_events)
            return raw if page == "cp1252" else _open_raw(path, {"encoding": page})
        raise


def _open_raw(path: Path, options: dict[str, str]) -> Any:
    if root := bids_root(path):
        import mne_bids

        bids_path = mne_bids.get_bids_path_from_fname(path).update(root=root)
        return mne_bids.read_raw_bids(bids_path, extra_params=options)
    return mne.io.read_raw(path, **options)


def _signals(data: Any, is_typed: bool) -> Content:
    kinds = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    # BrainVision's reader types a channel without a position as misc.
    kinds |= {name: "eog" for name in kinds if kinds[name] == "misc" and "EOG" in name.upper()}
    wanted = ("eeg" if "eeg" in kinds.values() else "misc", "eog")
    picks = [index for index, kind in enumerate(kinds.values()) if kind in wanted]
    if not picks:
        raise MibenchError("It has no EEG channel. Leave it out with dataset.pattern.")
    content = Content(
        signals=data.get_data(picks=picks),
        sfreq=float(data.info["sfreq"]),
        ch_names=[data.ch_names[index] for index in picks],
        microvolts=1e6,
        eog=[name for name, kind in kinds.items() if kind == "eog"],
    )
    # Most formats call every channel EEG, so the type counts only in BIDS or with a position.
    places = [data.info["chs"][index]["loc"][:3] for index in picks]
    content.known_eeg = [
        at for at, xyz in enumerate(places) if is_typed or np.nan_to_num(xyz).any()
    ]
    content.left_out = [name for name, kind in kinds.items() if kind not in wanted]
    if others := [name for name in content.left_out if kinds[name] != "stim"]:
        content.notes.append(f"Channels that are not EEG are left out: {', '.join(others)}.")
    if bads := data.info["bads"]:
        content.faults.append(
            f"Channels marked as bad are kept unless preprocess.exclude names them: "
            f"{', '.join(bads)}."
        )
    return content


def _check_length(path: Path, raw: Any) -> list[str]:
    """Compare the length with the header's, since MNE goes by the file's size instead."""
    promised, faults = 0.0, []
    if suffix_of(path) in (".edf", ".bdf"):
        with path.open("rb") as file:
            header = file.read(256).replace(b"\0", b" ")
        promised = float(header[236:244]) * float(header[244:252]) * raw.info["sfreq"]
        if header[195:197] == b"+D":
            faults.append("It may have gaps (EDF+D); events after a gap would be misplaced.")
    elif suffix_of(path) == ".vhdr":
        stated = re.search(rb"(?im)^DataPoints=(\d+)", path.read_bytes())
        promised = float(stated[1]) if stated else 0.0
    if promised > 2 * raw.n_times:
        check_promise(round(promised), raw.n_times, "samples")
    if round(promised) > raw.n_times:
        faults.append(f"It is cut short: {raw.n_times} of {promised:.0f} samples are there.")
    return faults


def _add_events(content: Content, raw: Any, reading: Reading) -> None:
    """Collect the annotations and the stim channel's codes."""
    annotations = raw.annotations
    # Annotations count from the start of the measurement, which a cropped file no longer holds.
    samples = np.round(annotations.onset * raw.info["sfreq"]).astype(int) - raw.first_samp
    events = set(zip(samples.tolist(), map(as_name, annotations.description), strict=True))
    stims = [raw.ch_names[index] for index in mne.pick_types(raw.info, stim=True, exclude=())]
    if reading.labels:
        if reading.labels not in raw.ch_names:
            raise NoSuchName(
                f"It has no channel {reading.labels}. Set dataset.labels to the channel with the "
                f"event codes, among {', '.join(raw.ch_names)}."
            )
        events, stims = set(), [reading.labels]
    if not stims and not holds_wanted((name for _, name in events), reading):
        stims = _marker_channels(raw, reading)
    content.label_source = "the annotations" if events else ""
    if stims:
        stim = next((name for name in stims if name in ("STI101", "STI 014")), stims[0])
        if len(stims) > 1:
            content.notes.append(f"Event codes come from {stim}; dataset.labels names another.")
        content.label_source += f"{' and ' if events else ''}the channel {stim}"
        annotated = {name for _, name in events}
        events |= {event for event in _codes(raw, stim) if event[1] not in annotated}
    ordered = sorted(event for event in events if event[1])
    content.onsets = np.array([sample for sample, _ in ordered], dtype=int)
    content.labels = [name for _, name in ordered]


def _marker_channels(raw: Any, reading: Reading) -> list[str]:
    """The channel of markers, in a file that types it as EEG."""
    device = recognise(raw.ch_names)
    names = [name for name in raw.ch_names if device.may_label(name) or STATUS.fullmatch(name)]
    found = {name: [code for _, code in _codes(raw, name)] for name in names}
    # A channel that changes all the time holds no markers, whatever its name.
    found = {name: codes for name, codes in found.items() if 0 < len(codes) < raw.n_times / 10}
    chosen = choose_labels(found, reading)
    return [chosen] if chosen else []


def _codes(raw: Any, stim: str) -> list[tuple[int, str]]:
    """The samples at which a channel takes a new value other than zero, and those values."""
    values = np.nan_to_num(raw.get_data(picks=[raw.ch_names.index(stim)])[0])
    if 0 < np.abs(values).max() < 0.5:  # taken for EEG, and so scaled from microvolts to volts
        values *= 1e6
    codes = np.round(values).astype(int)
    if suffix_of(raw.filenames[0]) == ".bdf":
        codes &= 0xFFFF  # the higher bits tell the amplifier's state
    return [(int(sample), str(codes[sample])) for sample in changes(codes) if codes[sample]]
