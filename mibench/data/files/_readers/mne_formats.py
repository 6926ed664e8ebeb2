"""The formats that MNE reads, in BIDS or not, and the MNE objects that dataset.reader returns."""

import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mibench.data.files._channels.devices import recognise
from mibench.data.files._channels.names import STATUS
from mibench.data.files._channels.units import typical_amplitude
from mibench.data.files._events.labels import as_name, changes, choose_labels, holds_wanted
from mibench.data.files._events.parts import join
from mibench.data.files._events.timing import CUT, cuts_at
from mibench.data.files._finding.sidecars import (
    VENDORS,
    bids_root,
    files_read,
    suffix_of,
    vendor_header,
)
from mibench.data.files._readers.encoding import guess_code_page
from mibench.data.files._readers.structs import label_eeglab_epochs
from mibench.data.files._readers.variables import check_mat5, load_variables
from mibench.data.files.content import (
    OWN_READER,
    Content,
    NoSuchName,
    Reading,
    check_promise,
    missing_package,
)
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
    ".dat": "Curry",
    **VENDORS,
}
MOST_VOLTS = 0.02  # far above any EEG, and far below EEG times 2**16


def read_mne(path: Path, reading: Reading) -> Content:
    """Read a continuous recording, a file of epochs, or the runs that dataset.reader returns."""
    reading.check_size(sum(file.stat().st_size for file in files_read(path)))
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        content = _read_own(path, reading) if reading.reader else _read_file(path, reading)
    for warning in caught:
        if lost := re.match(r"Omitted (\d+) annotation", str(warning.message)):
            content.faults.append(f"{lost[1]} events lie outside the recording and give no trial.")
    return content


def _read_file(path: Path, reading: Reading) -> Content:
    suffix = suffix_of(path) or path.suffix
    if suffix == ".set":
        check_mat5(path, reading)
    data = _open(path, reading)
    if suffix in (".vhdr", ".ahdr", ".fif", ".cdt", ".dat", ".nedf"):  # none is compressed
        n_bytes = sum(file.stat().st_size for file in files_read(path))
        check_promise(_n_values(data), n_bytes, "values")
    content = _content(data, FORMAT_NAMES.get(suffix, suffix), path, reading)
    if not content.is_epochs:
        content.faults += _check_length(path, data)
    elif suffix == ".set":  # MNE names an epoch after all the events within it
        content.positions = None
        label_eeglab_epochs(content, load_variables(path, reading), reading)
    return content


def _read_own(path: Path, reading: Reading) -> Content:
    name = str(reading.reader)
    read = locate(name)
    try:
        returned = read(path)
    except Exception as error:
        raise MibenchError(
            f"dataset.reader={name} failed with {error!r}. Correct it, or leave the file out "
            "with dataset.pattern."
        ) from error
    runs = list(returned) if isinstance(returned, list | tuple) and returned else [returned]
    for run in runs:
        if not isinstance(run, mne.io.BaseRaw | mne.BaseEpochs):
            raise MibenchError(
                f"dataset.reader={name} returned a {type(run).__name__}. Return an MNE Raw or "
                "Epochs, such as a mne.io.RawArray in volts, or a list with one for each run."
            )
    contents = [_content(run, name, path, reading) for run in runs]
    if len(contents) == 1:
        return contents[0]
    remedy = f"Let {name} return runs with the same channels, rate and times."
    return join(contents, "run", [str(at + 1) for at in range(len(runs))], remedy)


def _n_values(data: Any) -> int:
    is_raw = isinstance(data, mne.io.BaseRaw)
    return len(data.ch_names) * int(data.n_times if is_raw else len(data.events) * len(data.times))


def _content(data: Any, layout: str, path: Path, reading: Reading) -> Content:
    """The signals and events of a Raw or Epochs."""
    reading.check_size(8.0 * _n_values(data))
    is_typed = bids_root(path) is not None or type(data).__name__ == "RawANT"
    content = _signals(data, is_typed)
    content.layout = ", ".join(filter(None, [recognise(data.ch_names).name, layout]))
    if not content.is_epochs:
        _add_events(content, data, reading)
        content.bad_spans, content.first_sample = _bad_spans(data), int(data.first_samp)
        return content
    names = {code: name for name, code in data.event_id.items()}
    content.labels = [as_name(names[code]) for code in data.events[:, 2]]
    content.rejected = np.array(["boundary" in name.split("/") for name in content.labels])
    content.tmin, content.label_source = float(data.tmin), "the events of the epochs"
    samples = data.events[:, 0]
    if not (np.diff(np.sort(samples)) == 1).all():  # EpochsArray's default merely counts
        # Events keep the rate of the raw recording when epochs are resampled or decimated.
        content.positions = samples / float(np.ravel(data._raw_sfreq)[0])
    return content


def _bad_spans(raw: Any) -> list[tuple[float, float]]:
    annotations = raw.annotations
    starts, names = annotations.onset - raw.first_time, annotations.description
    ends = starts + np.nan_to_num(annotations.duration)
    is_bad = np.array([name.lower().startswith("bad") for name in names], dtype=bool)
    # The duration of a boundary is that of what was cut out.
    is_cut = np.array([bool(CUT.fullmatch(name)) for name in names], dtype=bool)
    spans = zip(starts[is_bad].tolist(), ends[is_bad].tolist(), strict=True)
    return [*spans, *cuts_at(starts[is_cut])]


def _open(path: Path, reading: Reading) -> Any:
    suffix = suffix_of(path)
    if suffix in (".fif", ".fif.gz"):
        try:
            return mne.io.read_raw_fif(path)
        except ValueError:
            if mne.what(path) != "epochs":  # asked only now, since it opens the file again
                raise
        return mne.read_epochs(path, preload=False)
    options = {"encoding": reading.encoding or "utf8"} if suffix in (".edf", ".bdf") else {}
    try:
        return _open_raw(path, options)
    except Exception as error:
        # MNE tells these cases apart by their messages alone.
        if package := re.search(r"the module (\w+).* is needed", str(error)):
            raise missing_package(package[1]) from error
        if str(error).startswith("Unsupported file type"):
            raise MibenchError(f"Its format is not known. {OWN_READER}") from error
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
    if suffix_of(path) == ".cnt":
        return _open_cnt(path)
    if suffix_of(path) == ".dat":  # by this suffix, MNE would try other formats too
        return mne.io.read_raw(vendor_header(path))
    return mne.io.read_raw(path, **options)


def _open_cnt(path: Path) -> Any:
    """ANT and Neuroscan share this suffix, and Neuroscan does not state the size of a sample."""
    with path.open("rb") as file:
        if file.read(4) in (b"RIFF", b"RF64"):
            return mne.io.read_raw_ant(path)
    try:
        return mne.io.read_raw_cnt(path)
    except RuntimeError as error:
        if "bytes per sample" not in str(error):
            raise error.__context__ or error from None  # its message holds a whole traceback
    wide = mne.io.read_raw_cnt(path, data_format="int32", recompute_n_samples=True)
    # Two samples of 16 bits, when read as one of 32, are 2**16 times too large.
    first = wide.get_data(stop=min(wide.n_times, round(30 * wide.info["sfreq"])))
    if (typical_amplitude(first, wide.info["sfreq"]) or 0) < MOST_VOLTS:
        return wide
    return mne.io.read_raw_cnt(path, data_format="int16", recompute_n_samples=True)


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
    # Most formats call every channel EEG, so it then takes a position to vouch for one.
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
    elif suffix_of(path) in (".vhdr", ".ahdr"):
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
            content.notes.append(
                f"Event codes come from {stim}. To use another channel, set dataset.labels."
            )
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
