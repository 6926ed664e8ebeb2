"""Channels that each state a unit of their own, or none."""

import re
from collections.abc import Sequence

import numpy as np

from mibench.data.files.content import Content, Reading
from mibench.data.files.names import Kind, kind_of, shortened, split_unit
from mibench.data.files.units import MICROVOLTS, PLAUSIBLE, scale_of, typical_amplitude

_ASSUMED_RATE = 200.0  # Hz; the real one may not be known yet, and only sets a window's length
_USUAL_MICROVOLTS = 15.0
_VERTICAL_EOG = re.compile(r"(?i)EOG[ _/]+V$")  # this V need not mean volts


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
        own = _amplitude(content, dict.fromkeys(electrodes or bare, 1.0))
        eeg = {at: stated[at] for at in stated if kind_of(names[at]) in (Kind.EEG, Kind.NUMBERED)}
        others = _amplitude(content, eeg) or _USUAL_MICROVOLTS
        common = _likely_unit(own, others, [*stated.values()], reading)
        unit = next((name for name in MICROVOLTS if MICROVOLTS[name] == common), f"{common:g} uV")
        content.notes.append(
            f"Channels that state no unit, as others do, are read in {unit} (dataset.unit): "
            f"{shortened([names[at] for at in bare])}."
        )
    content.microvolts = common
    factors = np.array([(scale or common) / common for scale in scales])
    if (factors != 1).any():
        content.signals = content.signals * factors[:, None]


def _amplitude(content: Content, scales: dict[int, float]) -> float | None:
    """The median amplitude of some channels, each times its scale. None if all are flat."""
    found = [
        scale * amplitude
        for at, scale in scales.items()
        if (amplitude := typical_amplitude(content.signals[..., at : at + 1, :], _ASSUMED_RATE))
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
