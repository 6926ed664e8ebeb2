"""From a file's numbers to microvolts, with a check that the result looks like EEG."""

import re
from collections.abc import Sequence

import numpy as np

from mibench.data.files._channels.names import Kind, kind_of, shortened, split_unit
from mibench.data.files._channels.signal_checks import band_spectra
from mibench.data.files.content import MICROVOLTS, Content, Reading, microvolts_in
from mibench.errors import MibenchError

# Microvolts. Narrower than a factor of 1000 around ordinary EEG, so a wrong prefix falls outside.
PLAUSIBLE = (0.2, 1000.0)
AMPLITUDE_BAND = (2.0, 40.0)  # Hz; low enough for signals that were filtered to their slow waves

_ASSUMED_RATE = 200.0  # Hz; where the real one is not known yet
_USUAL_MICROVOLTS = 15.0
_VERTICAL_EOG = re.compile(r"(?i)EOG[ _/]+V$")  # this V need not mean volts


def scale_of(unit: float | str | None) -> float | None:
    """The microvolts that `dataset.unit` stands for, be it a name or a number."""
    return microvolts_in(unit) if isinstance(unit, str) else unit


def scaling_factor(text: str) -> float:
    """The factor that a channel of an LSL stream states, or 1 if it states none."""
    try:
        factor = float(text.replace(",", "."))
    except ValueError:
        return 1.0
    return factor if 0 < factor < np.inf else 1.0


def typical_amplitude(signals: np.ndarray, sfreq: float) -> float | None:
    """The median standard deviation within the band of EEG, so without drift and the mains.

    `signals` is (..., n_chans, n_samples). None if all of it is flat or NaN.
    """
    spreads = np.linalg.norm(band_spectra(signals, sfreq, AMPLITUDE_BAND), axis=-1)
    return float(np.median(spreads[spreads > 0])) if (spreads > 0).any() else None


def choose_scale(
    amplitude: float | None, stated: float | None, unit: float | str | None
) -> tuple[float, list[str]]:
    """The factor that gives microvolts, and notes on it.

    `stated` is the factor by the file's own account, which holds unless it is implausible and
    `unit` is set. A number for `unit` is accepted whatever amplitudes it gives.
    """
    given = scale_of(unit)

    def fits(scale: float) -> bool:
        return amplitude is None or PLAUSIBLE[0] <= amplitude * scale <= PLAUSIBLE[1]

    if stated and fits(stated):
        if given in (None, stated) or amplitude is None:
            return stated, []
        return stated, ["dataset.unit is not used for files that state a plausible unit."]
    scale = given or stated or 1.0
    if amplitude is None or fits(scale):
        if stated:
            return scale, [f"dataset.unit={unit} replaces the unit that the files state."]
        return scale, []
    is_near = stated and PLAUSIBLE[0] / 4 <= amplitude * stated <= PLAUSIBLE[1] * 2
    if isinstance(unit, float) or (is_near and given == stated):
        shown = unit if isinstance(unit, str) else f"{unit:.10g}"
        return scale, [f"With dataset.unit={shown}, the amplitudes are not those of EEG in µV."]
    likely = min(MICROVOLTS, key=lambda name: abs(np.log(amplitude * MICROVOLTS[name] / 15)))
    if is_near:
        remedy = (
            f"If that is so, set dataset.unit={stated:.10g} to use the unit that the file states"
        )
    elif fits(MICROVOLTS[likely]):
        remedy = f"Set dataset.unit={likely} if that is the unit of its numbers"
    else:
        factor = 1000.0 ** round(np.log10(15 / amplitude) / 3)
        remedy = f"Set dataset.unit={factor:.10g} if its numbers are that many microvolts each"
    raise MibenchError(
        f"Its typical amplitude is {amplitude * scale:.3g} µV, but that of EEG lies between "
        f"{PLAUSIBLE[0]:g} and {PLAUSIBLE[1]:g} µV. {remedy}, or set dataset.unit to the "
        "microvolts per count."
    )


def use_named_units(content: Content, reading: Reading) -> None:
    """Take the units out of names such as `C3 (mV)`, and apply them."""
    if content.ch_names:
        names, scales = zip(*map(split_unit, content.ch_names), strict=True)
        is_vertical = [_VERTICAL_EOG.search(name) for name in content.ch_names]
        content.ch_names = list(names)
        stated = [None if no else scale for scale, no in zip(scales, is_vertical, strict=True)]
        use_units(content, stated, reading)


def use_units(content: Content, scales: Sequence[float | None], reading: Reading) -> None:
    """Bring the channels to one unit, given the microvolts in each one's, or None.

    Channels that state no unit keep their numbers, which may be codes.
    """
    stated = {at: scale for at, scale in enumerate(scales) if scale}
    if not stated:
        return
    common = next(iter(stated.values()))
    names = content.names if len(content.names) == len(scales) else []
    bare = [
        at
        for at, name in enumerate(names)
        if at not in stated and at not in content.not_eeg
        if kind_of(name) not in (Kind.SENSOR, Kind.OTHER) or reading.names_channel(name)
    ]
    if bare:
        electrodes = [at for at in bare if kind_of(names[at]) in (Kind.EEG, Kind.EOG)]
        sfreq = content.sfreq or reading.sfreq or _ASSUMED_RATE
        own = _amplitude(content, sfreq, dict.fromkeys(electrodes or bare, 1.0))
        eeg = {at: stated[at] for at in stated if kind_of(names[at]) in (Kind.EEG, Kind.NUMBERED)}
        others = _amplitude(content, sfreq, eeg) or _USUAL_MICROVOLTS
        common = _likely_unit(own, others, [*stated.values()], reading)
        unit = next((name for name in MICROVOLTS if MICROVOLTS[name] == common), f"{common:g} uV")
        content.notes.append(
            f"Only some channels state a unit. The others are read in {unit} (dataset.unit): "
            f"{shortened([names[at] for at in bare])}."
        )
    content.microvolts = common
    factors = np.array([(scale or common) / common for scale in scales])
    if (factors != 1).any():
        content.signals = content.signals * factors[:, None]


def _amplitude(content: Content, sfreq: float, scales: dict[int, float]) -> float | None:
    """The median amplitude of some channels, each times its scale. None if all are flat."""
    found = [
        scale * amplitude
        for at, scale in scales.items()
        if (amplitude := typical_amplitude(content.signals[..., at : at + 1, :], sfreq))
    ]
    return float(np.median(found)) if found else None


def _likely_unit(own: float | None, others: float, stated: list[float], reading: Reading) -> float:
    """The unit of channels that state none: the setting, or that which makes them like the others.

    `own` is their amplitude as stored, and `others` that of the other EEG in microvolts.
    """
    # Where the stated units are implausible, dataset.unit is there to replace them.
    if PLAUSIBLE[0] <= others <= PLAUSIBLE[1] and (given := scale_of(reading.unit)):
        return given
    if own is None:
        return stated[0]
    return min([*stated, 1.0], key=lambda scale: abs(np.log(own * scale / others)))
