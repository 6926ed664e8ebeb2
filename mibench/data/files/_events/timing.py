"""Time in a recording: the samples of its events, its gaps, and each trial's time zero."""

import re
from dataclasses import dataclass

import numpy as np

from mibench.data.files.content import Content, OnsetUnit, Reading
from mibench.errors import MibenchError

MEANINGS: dict[OnsetUnit, str] = {
    "clock": "time stamps on the recording's clock",
    "s": "seconds from the first sample",
    "ms": "milliseconds from the first sample",
    "samples0": "samples counted from 0 at the file's first sample",
    "samples1": "samples counted from 1",
    "uncropped": "samples counted from the start of the uncropped recording, as in MNE's events",
    "nominal": "numbers of samples divided by the rate",
    "counter": "values of the recording's counter of samples",
}
REACH = 0.6  # events reach at least this far into a recording, or their unit is in doubt

SLOWEST_RATE = 20.0  # Hz; no EEG is sampled more slowly
TOLERANCE = 0.05  # seconds by which a clock may differ from the count of samples
STALL_SECONDS = 4.0  # samples that arrive late for less than this, and catch up, are not lost
CUT = re.compile(r"(?i)boundary|new segment/?")  # the events of EEGLAB and BrainVision

LATEST_START = 10.0  # seconds; no trial begins so long after its cue


@dataclass(frozen=True)
class Positions:
    """Where events lie, as a file gives it."""

    values: np.ndarray
    name: str
    unit: OnsetUnit | None = None  # if the layout says
    from_one: bool = False  # how the file's writer would count samples


def set_events(content: Content, labels: np.ndarray, where: Positions, reading: Reading) -> None:
    """Give a continuous recording these events, in order of time."""
    values = np.ravel(where.values).astype(float)
    if len(values) != len(labels):
        raise MibenchError(
            f"It has {len(labels)} labels, and {len(values)} positions in {where.name}. Name a "
            "matching pair with dataset.labels and dataset.onsets."
        )
    is_placed = np.isfinite(values)
    unit = reading.onset_unit or where.unit
    if unit is None and is_placed.any():
        unit = _infer_unit(values[is_placed], where, content, reading)
        content.notes.append(
            f"The positions in {where.name} are read as {MEANINGS[unit]} (dataset.onset_unit)."
        )
        if unit != "uncropped":
            note_crop(content, reading)
    samples = _to_samples(values, unit or "s", content, reading)
    if unit in ("s", "ms") and (lost := time_lost(content, content.rate(reading))) is not None:
        content.faults.append(
            f"Its clock and its count of samples differ by up to {np.abs(lost).max():.3g} s, so "
            f"events are placed by the clock. If {where.name} holds {MEANINGS['nominal']}, set "
            "dataset.onset_unit=nominal."
        )
    is_inside = _is_inside(samples, content)
    if len(values) and not is_inside.any():
        raise MibenchError(
            f"As {MEANINGS[unit or 's']}, no position in {where.name} lies within the recording. "
            "Correct dataset.onsets, dataset.onset_unit or dataset.sfreq."
        )
    if not is_inside.all():
        content.faults.append(
            f"{np.sum(~is_inside)} events lie outside the recorded samples and give no trial."
        )
    order = np.flatnonzero(is_inside)[np.argsort(samples[is_inside], kind="stable")]
    content.onsets, content.labels = samples[order].astype(int), labels[order].tolist()
    content.lengths = None
    if content.rejected is not None:
        content.rejected = content.rejected[order] if len(content.rejected) == len(labels) else None


def note_crop(content: Content, reading: Reading) -> None:
    """Tell that the events of a cropped recording were taken to count from its first sample."""
    if content.first_sample:
        content.faults.append(
            f"Its first {content.first_sample / content.rate(reading):g} s were cropped, and the "
            "events are counted from what is left. If they count from before the crop, as MNE's "
            "do, save them with mne.write_events."
        )


def in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Time stamps, with Unix times in milli-, micro- or nanoseconds brought to seconds."""
    finite = stamps[np.isfinite(stamps)]
    typical = np.median(finite) if finite.size else 0.0
    return stamps / 1000.0 ** sum(typical > limit for limit in (1e11, 1e14, 1e17))


def nearest_samples(clock: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The sample nearest to each time stamp; NaN where the clock has none near."""
    clock = np.maximum.accumulate(np.nan_to_num(clock, nan=-np.inf))
    after = np.clip(np.searchsorted(clock, stamps), 1, len(clock) - 1)
    nearest = after - (stamps - clock[after - 1] <= clock[after] - stamps)
    return np.where(np.abs(clock[nearest] - stamps) <= 0.25, nearest, np.nan)


def _to_samples(
    values: np.ndarray, unit: OnsetUnit, content: Content, reading: Reading
) -> np.ndarray:
    if unit == "clock":
        if content.clock is None:
            raise MibenchError("It has no clock to match time stamps to. Set dataset.onset_unit=s.")
        return nearest_samples(content.clock, in_seconds(values))
    if unit == "counter":
        if content.counter is None:
            raise MibenchError("It has no counter of samples. Set dataset.onset_unit=samples0.")
        rows = np.minimum(np.searchsorted(content.counter, values), len(content.counter) - 1)
        return np.where(np.abs(content.counter[rows] - values) <= 1, rows, np.nan)
    if unit == "uncropped":
        return np.round(values - content.first_sample)
    if unit in ("samples0", "samples1"):
        return np.round(values - 1 if unit == "samples1" else values)
    seconds, sfreq = values / 1000 if unit == "ms" else values, content.rate(reading)
    lost = None if unit == "nominal" else time_lost(content, sfreq)
    if lost is None:
        return np.round(seconds * sfreq)
    return nearest_samples(np.arange(len(lost)) / sfreq + lost, seconds)


def _is_inside(samples: np.ndarray, content: Content) -> np.ndarray:
    return (samples >= 0) & (samples < content.signals.shape[-1])


def _infer_unit(
    values: np.ndarray, where: Positions, content: Content, reading: Reading
) -> OnsetUnit:
    """The unit that the name states, or else the only one that spreads the events over the file."""
    counted: OnsetUnit = "samples1" if where.from_one and values.min() >= 1 else "samples0"
    words = set(re.findall(r"[a-z]+", where.name.lower().rpartition(".")[2]))
    units: list[OnsetUnit] = ["s", "ms"]
    if content.clock is not None:
        units.insert(0, "clock")
    if (values == np.round(values)).all() or where.from_one:
        units.insert(-1, counted)
        if content.first_sample:
            units.insert(-2, "uncropped")
    says_counter = bool(words & {"counter", "count", "cnt"})
    says_samples = bool(words & {"sample", "samples", "index", "idx", "frame"})
    if content.counter is not None and (says_counter or says_samples):
        units.append("counter")
    samples = {unit: _to_samples(values, unit, content, reading) for unit in units}
    fitting = [unit for unit in units if _is_inside(samples[unit], content).mean() >= 0.9]

    if words & {"ms", "msec", "milliseconds"} and "ms" in fitting:
        return "ms"
    if says_counter and "counter" in fitting:
        return "counter"
    if says_samples and {counted, "uncropped", "counter"} & set(fitting):
        fitting = [unit for unit in fitting if unit in (counted, "uncropped", "counter")]
    elif words & {"timestamp", "timestamps", "stamp", "clock"} and "clock" in fitting:
        return "clock"
    elif words & {"onset", "latency"} and "s" in fitting:
        return "s"
    elif "s" in fitting or "clock" in fitting:  # as anything finer, all would fall in a moment
        fitting = [unit for unit in fitting if unit in ("clock", "s")]
    elif "uncropped" not in fitting:  # how far events reach does not tell where their count began
        end = REACH * content.signals.shape[-1]
        fitting = [unit for unit in fitting if np.nanmax(samples[unit]) >= end] or fitting
    if fitting and all(
        np.nanmax(np.abs(samples[unit] - samples[fitting[0]])) <= 1 for unit in fitting
    ):
        return fitting[0]
    if not fitting:
        raise MibenchError(
            f"The positions in {where.name}, {values.min():.12g} to {values.max():.12g}, do not "
            "lie within the recording as seconds, milliseconds, samples or time stamps. Correct "
            "dataset.onsets or dataset.sfreq, or set dataset.onset_unit to keep only the events "
            "within the recording."
        )
    options = ", or ".join(f"dataset.onset_unit={unit} for {MEANINGS[unit]}" for unit in fitting)
    doubt = f"The unit of the positions in {where.name} is not clear."
    if "uncropped" in fitting:
        doubt = (
            f"The first {content.first_sample / content.rate(reading):g} s of the recording were "
            f"cropped, and the positions in {where.name} may count from before or after the crop."
        )
    raise MibenchError(f"{doubt} Set {options}.")


def without_strays(times: np.ndarray) -> np.ndarray:
    """Time stamps with NaN for those of damaged rows, which lie far from all their neighbours."""
    from scipy.ndimage import median_filter

    rows = np.flatnonzero(np.isfinite(times))
    if len(rows) < 100:
        return times
    # Where whole packets share a stamp, only the longer steps tell how far neighbours may lie.
    steps = np.sort(np.abs(np.diff(times[rows])))
    limit = 10 * steps[-max(len(steps) // 200, 10)]
    is_stray = np.abs(times[rows] - median_filter(times[rows], 5, mode="mirror")) > limit
    mended = times.copy()
    mended[rows[is_stray & (limit > 0)]] = np.nan
    return mended


def steps_of(times: np.ndarray) -> np.ndarray:
    """The time from each sample to the next, across empty cells."""
    rows = np.flatnonzero(np.isfinite(times))
    return np.diff(times[rows]) / np.diff(rows)


def is_even(steps: np.ndarray) -> bool:
    """Whether steps differ by no more than rounding would make them."""
    return bool(np.all(np.abs(steps - steps.mean()) < 0.5 * steps.mean()))


def even_step(times: np.ndarray) -> float | None:
    """The step of a clock that runs evenly, but for a few jumps ahead."""
    steps = steps_of(times)
    if is_even(steps):
        return float(steps.mean())
    usual = steps[steps < 1.5 * np.median(steps)]
    # A clock that stamps whole packets spends most of its time in jumps.
    if len(usual) > 0.95 * len(steps) and is_even(usual) and steps.sum() < 2 * usual.sum():
        return float(usual.mean())
    return None


def steady_clock(stamps: np.ndarray, sfreq: float) -> np.ndarray:
    """When the samples were taken, from stamps that jitter, come in bursts or skip lost samples."""
    from scipy.ndimage import grey_closing, grey_opening

    counted, size = np.arange(len(stamps)) / sfreq, round(STALL_SECONDS * sfreq) | 1
    size = min(size, len(stamps) | 1)
    padded = np.pad(stamps - counted, size, mode="edge")  # or a loss near an end would be smoothed
    lag = grey_closing(grey_opening(padded, size), size)[size:-size]
    if np.ptp(stamps[:size] - counted[:size] - lag[:size]) > TOLERANCE:
        lag[:size] = np.minimum.accumulate(lag[:size][::-1])[::-1]  # the first burst was late too
    return counted + lag


def time_lost(content: Content, sfreq: float) -> np.ndarray | None:
    """The seconds by which the clock is ahead of the count of samples, at each sample.

    None if the two agree, or there is no clock that runs through the whole recording.
    """
    if content.clock is None or content.is_epochs:
        return None
    rows = np.flatnonzero(np.isfinite(content.clock))
    if len(rows) < 2 or np.diff(content.clock[rows]).min() < -0.25:
        return None
    lag = np.interp(np.arange(len(content.clock)), rows, content.clock[rows] - rows / sfreq)
    if np.ptp(lag) > TOLERANCE:
        from scipy.ndimage import grey_opening

        # Stamps come late and never early, so their lower envelope is free of jitter.
        lag = grey_opening(lag, size=round(STALL_SECONDS * sfreq) | 1, mode="nearest")
    return lag - lag[0] if np.ptp(lag) > TOLERANCE else None


def mark_gaps(content: Content, sfreq: float) -> None:
    """Mark as bad the places where the clock jumps, unless a block or a run begins there."""
    lost = time_lost(content, sfreq)
    if lost is None:
        return
    steps, half = np.diff(lost), round(sfreq / 4)
    at = np.arange(len(steps))
    nearby = lost[np.minimum(at + 1 + half, len(steps))] - lost[np.maximum(at - half, 0)]
    # Many small losses within half a second count as a large one does.
    gaps = (
        np.flatnonzero((steps > TOLERANCE) | ((steps > 0.5 / sfreq) & (nearby > 2 * TOLERANCE))) + 1
    )
    if content.lengths is not None:
        gaps = np.setdiff1d(gaps, content.onsets)
    for values in content.groups.values():
        gaps = gaps[values[gaps] == values[gaps - 1]]
    if len(gaps):
        content.bad_spans += cuts_at((gaps - 0.5) / sfreq)
        seconds = np.sum(lost[gaps] - lost[gaps - 1])
        content.faults.append(
            f"Its clock jumps over {seconds:.3g} s of lost samples, first at {gaps[0] / sfreq:.1f} "
            "s. preprocess.reject_marked=true drops the trials that span such a gap."
        )


def cuts_at(seconds: np.ndarray) -> list[tuple[float, float]]:
    """Bad spans without a length. A cut before the first sample parts nothing."""
    return [(at, at) for at in seconds.tolist() if at > 0]


def use_start(
    content: Content,
    firsts: np.ndarray,
    name: str,
    reading: Reading,
    *,
    is_count: bool,
    are_epochs: bool,
) -> None:
    """Set `tmin` from the first time of each trial, or of a whole recording, given in samples.

    A time below zero can only count from the cue. One above zero may be a position in a recording,
    so it holds only if all epochs share it and dataset.tmin is not set. `is_count` says that the
    times may be numbers of samples.
    """
    if content.tmin is not None or not np.isfinite(firsts[0]):
        return
    first, sfreq = round(firsts[0]), content.sfreq or reading.sfreq
    if firsts[0] < 0:
        content.tmin = first / content.rate(reading)
        return
    firsts = firsts[np.isfinite(firsts)]
    is_shared = len(firsts) > 1 and np.ptp(firsts) < 1.5
    runs_on = len(firsts) > 1 and not is_shared and np.mean(np.diff(firsts) > 0) > 0.75
    if first <= 1 or runs_on or not sfreq:  # MATLAB's users count from 1
        return
    seconds = first / sfreq
    if len(firsts) > 1 and not are_epochs:
        if is_shared:
            content.notes.append(
                f"The times in {name} restart at {seconds:g} s, but time zero is each event or the "
                "start of each block: preprocess.tmin and preprocess.tmax count from there."
            )
    elif reading.tmin is not None:
        return
    elif is_shared and not is_count and seconds <= LATEST_START:
        content.tmin = seconds
        content.notes.append(
            f"According to {name}, the epochs begin {seconds:g} s after the cue. If those times "
            "count from something else, set dataset.tmin."
        )
    else:
        remedy = f"dataset.tmin={seconds:g}" if is_shared else "dataset.tmin"
        (content.notes if are_epochs else content.epoch_notes).append(
            f"The values of {name} begin above 0 and are read as positions in a recording, so each "
            f"epoch begins at its cue. If they count from the cue, set {remedy}."
        )
