"""From a file's numbers to microvolts, with a check that the result looks like EEG."""

import numpy as np

from mibench.errors import MibenchError

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
# Microvolts. Narrower than a factor of 1000 around ordinary EEG, so a wrong prefix falls outside.
PLAUSIBLE = (0.2, 1000.0)


def microvolts_in(unit: str) -> float | None:
    """The microvolts in a unit such as `mV`, `µV` or `volts`; None if it is no such unit."""
    short = unit.strip().casefold().removesuffix("s")
    for word, letter in {"volt": "v", "micro": "u", "μ": "u", "milli": "m", "nano": "n"}.items():
        short = short.replace(word, letter)
    return next((size for name, size in MICROVOLTS.items() if name.lower() == short), None)


def scale_of(unit: float | str | None) -> float | None:
    """The microvolts that `dataset.unit` stands for, be it a name or a number."""
    return microvolts_in(unit) if isinstance(unit, str) else unit


def typical_amplitude(signals: np.ndarray, sfreq: float) -> float | None:
    """The median standard deviation within half a second, which offsets and drift hardly touch.

    `signals` is (..., n_chans, n_samples). None if all of it is flat or NaN.
    """
    width = min(max(round(sfreq / 2), 2), signals.shape[-1])
    starts = np.linspace(0, signals.shape[-1] - width, 4 if signals.ndim == 3 else 64, dtype=int)
    pieces = (signals[..., at : at + width] for at in starts)
    with np.errstate(invalid="ignore"):  # infinity gives NaN, which is left out
        spreads = np.array([piece.std(axis=-1, dtype=float) for piece in pieces])
    spreads = spreads[np.isfinite(spreads) & (spreads > 0)]
    return float(np.median(spreads)) if spreads.size else None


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
        remedy = f"If that is so, set dataset.unit={stated:.10g} to take the file at its word"
    elif fits(MICROVOLTS[likely]):
        remedy = f"Set dataset.unit={likely} if that is the unit of its numbers"
    else:
        factor = 1000.0 ** round(np.log10(15 / amplitude) / 3)
        remedy = f"Set dataset.unit={factor:.10g} if its numbers are that many microvolts each"
    raise MibenchError(
        f"Its typical amplitude comes to {amplitude * scale:.3g} µV, and that of EEG lies between "
        f"{PLAUSIBLE[0]:g} and {PLAUSIBLE[1]:g} µV. {remedy}, or set dataset.unit to the "
        "microvolts per count."
    )
