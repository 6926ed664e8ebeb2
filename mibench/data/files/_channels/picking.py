"""Which channels are EEG. Each needs evidence: its name, the file's layout, or its own values."""

from dataclasses import dataclass

import numpy as np

from mibench.data.channels import canonical
from mibench.data.files._channels.devices import recognise
from mibench.data.files._channels.names import Kind, kind_of, position, series_of, shortened
from mibench.data.files._channels.signal_checks import compare, is_code, is_counter, is_signal
from mibench.data.files._channels.units import scale_of
from mibench.data.files.content import Content, Reading, setting
from mibench.errors import MibenchError

RELATED = 0.5  # the correlation that shows two channels to lie on one scalp
FAMILY_GAP = 5.0  # amplitudes that differ by more, with none between, are of two kinds of sensor
FAR = 30.0  # no electrode differs from the others by this factor, unless it has come off


@dataclass(frozen=True)
class Picked:
    """The EEG and EOG channels of a file."""

    positions: list[int]
    ch_names: list[str]
    eog: list[str]
    left_out: list[str]


def pick_eeg(content: Content, reading: Reading, notes: list[str]) -> Picked:
    """Name the channels and choose among them. Where the evidence is not enough, ask."""
    n_chans = content.signals.shape[-2]
    own = content.names
    if len(own) != n_chans:
        raise MibenchError(f"It names {len(own)} channels and holds {n_chans}. Export it again.")
    renames = _renames(content, reading)
    names = own
    if renames and len(renames) == n_chans:
        names = _renamed(content, own, list(range(n_chans)), renames, notes)
    among = [position(names, name, "dataset.signals", "channel") for name in content.chosen]
    among = among or list(range(n_chans))
    kinds = _kinds(content, names)
    if renames and len(renames) != n_chans:
        named = _named_by(renames, among, kinds, own)
        names = _renamed(content, own, named, renames, notes)
        kinds = _kinds(content, names)
    if not (content.ch_names or renames):
        notes.append(
            "Unnamed channels are called ch1, ch2, and so on. To name them, set dataset.ch_names."
        )
    for at in among:
        if own[at] in content.eog:
            kinds[at] = Kind.EOG
        elif names[at] in renames and kinds[at] in (Kind.NUMBERED, Kind.UNKNOWN):
            kinds[at] = Kind.EEG
        if content.zero_is_off and not content.chosen and not _values(content, at).any():
            kinds[at] = Kind.OTHER
        if reading.names_channel(names[at]) and kinds[at] not in (Kind.SENSOR, Kind.EOG):
            kinds[at] = Kind.EEG if kinds[at] is Kind.EEG else Kind.NAMED
        if own[at] == reading.labels:
            kinds[at] = Kind.OTHER

    picks = [at for at in among if kinds[at] not in (Kind.SENSOR, Kind.OTHER)]
    if not picks:
        raise MibenchError(
            f"None of its channels ({shortened(names)}) looks like EEG. List the EEG channels in "
            "dataset.signals, and give them their electrodes' names with dataset.ch_names."
        )
    if any(kinds[at] in (Kind.NUMBERED, Kind.UNKNOWN) for at in picks):
        foreign, doubtful = _judge(content, reading, names, {at: kinds[at] for at in picks})
        picks = [at for at in picks if at not in foreign]
        if doubtful and not reading.names_all_channels:
            raise _question(content, reading, names, picks, doubtful)
    if unknown := [names[at] for at in picks if kinds[at] is Kind.UNKNOWN]:
        notes.append(
            "These channels are assumed to be EEG because of their values alone: "
            f"{shortened(unknown)}. To choose the channels yourself, list them in dataset.signals."
        )
    left_out = [name for at, name in enumerate(names) if at not in picks]
    if left_out and not content.chosen:
        notes.append(f"Channels that are not EEG are left out: {shortened(left_out)}.")
    eog = [names[at] for at in picks if kinds[at] is Kind.EOG]
    return Picked(picks, [names[at] for at in picks], eog, left_out)


def _values(content: Content, channel: int) -> np.ndarray:
    return content.signals[..., channel, :].ravel()


def _kinds(content: Content, names: list[str]) -> list[Kind]:
    """Each channel's kind by the layout and its name, unless its values say otherwise."""
    device = recognise(names)

    def kind(at: int, name: str) -> Kind:
        named = kind_of(name)
        if named in (Kind.SENSOR, Kind.EOG):
            return named
        if content.chosen or content.is_listed:
            return Kind.EEG
        if named is Kind.OTHER or at in content.not_eeg or device.rules_out(name):
            return Kind.OTHER
        if at in content.known_eeg:
            return Kind.EEG
        if device.has("eeg", name):
            named = Kind.EEG
        return Kind.OTHER if _keeps_books(_values(content, at), named) else named

    return [kind(at, name) for at, name in enumerate(names)]


def _keeps_books(values: np.ndarray, kind: Kind) -> bool:
    """Whether the values are those of a counter, a clock or a code."""
    if kind is Kind.UNKNOWN:
        is_sparse = np.isnan(values).mean() > 0.4
        return is_sparse or (values == values[0]).all() or not is_signal(values)
    # An electrode that is flat or at its limit for long stays, to be refused trial by trial.
    head = values[:2000]
    if np.mean(head[1:] != head[:-1]) < 0.1:
        return is_code(values)
    if kind is Kind.EEG and len(np.unique(np.diff(head).round(6))) > 64:
        return False  # an electrode that drifts fast only rises too, but in uneven steps
    return is_counter(head) and is_counter(values)


def _renames(content: Content, reading: Reading) -> list[str]:
    """dataset.ch_names, unless the file has all those names."""
    given, own = reading.ch_names or [], content.ch_names or []
    if given != own and given == [name.removeprefix("RAW_") for name in own]:
        return given
    return [] if set(map(canonical, given)) <= set(map(canonical, own)) else given


def _named_by(given: list[str], among: list[int], kinds: list[Kind], own: list[str]) -> list[int]:
    """The channels meant by names that are fewer than all: those that may be EEG."""
    for unnamed in ((), (Kind.OTHER,), (Kind.OTHER, Kind.SENSOR)):
        named = [at for at in among if kinds[at] not in unnamed]
        if len(named) == len(given):
            return named
    raise MibenchError(
        f"It has {len(own)} channels ({shortened(own)}), and dataset.ch_names has {len(given)}. "
        "Name every channel there, and choose among them with preprocess.channels."
    )


def _renamed(
    content: Content, own: list[str], named: list[int], given: list[str], notes: list[str]
) -> list[str]:
    """All names, with those at `named` replaced. None may take the name of another channel."""
    new = dict(zip(named, given, strict=True))
    if content.ch_names:
        taken = [canonical(name) for name in own]
        for at, name in new.items():
            if canonical(name) in taken and canonical(name) != taken[at]:
                raise MibenchError(
                    f"dataset.ch_names would rename {own[at]} to {name}, which is another of its "
                    f"channels. Follow the file's order: {', '.join(own)}."
                )
        old = ", ".join(own[at] for at in named)
        notes.append(f"The channels {old} are renamed {', '.join(given)}.")
    return [new.get(at, name) for at, name in enumerate(own)]


def _judge(
    content: Content, reading: Reading, names: list[str], kinds: dict[int, Kind]
) -> tuple[list[int], list[int]]:
    """Of the channels whose names prove nothing, those that are not EEG, and those that may be."""
    amplitudes, correlations = compare(content.signals, content.rate(reading))
    amplitudes *= content.microvolts or scale_of(reading.unit) or 1.0
    sure, numbered, unknown = (
        [at for at in kinds if kinds[at] is kind and (amplitudes[at] or kind is Kind.UNKNOWN)]
        for kind in (Kind.EEG, Kind.NUMBERED, Kind.UNKNOWN)
    )

    def is_related(channel: int, others: list[int]) -> bool:
        return any(correlations[channel, at] > RELATED for at in others if at != channel)

    if not sure and not numbered:
        is_alike = unknown and amplitudes[unknown].max() < 2 * amplitudes[unknown].min()
        is_one_scalp = all(is_related(at, unknown) for at in unknown)
        if len({series_of(names[at]) for at in unknown}) > 1 and not (is_alike or is_one_scalp):
            return [], unknown
        numbered, unknown = [at for at in unknown if amplitudes[at]], []
    if not sure and not numbered:
        return [], []

    families = _families(amplitudes, sure, numbered)
    family = families[0]
    if not (sure or reading.names_all_channels) and len(family) < max(map(len, families)):
        # Either the unit is not the assumed one, or most channels are other sensors.
        sizes = {float(np.median(amplitudes[each])): sorted(each) for each in families}
        # The first is nearest to 10 µV in one of the units, which lie a factor of 1000 apart.
        options = ", or ".join(
            f"{_listing(content, reading, names, sizes[size])} (about {size:.2g})"
            for size in sorted(sizes, key=lambda size: abs((np.log10(size) + 0.5) % 3 - 1.5))[:4]
        )
        raise MibenchError(
            "Its channels fall into groups of different amplitudes, and it does not say which is "
            f"the EEG. Set {options}."
        )
    typical = np.median(amplitudes[family])
    # Among many channels of ordinary EEG, a few loud ones are poor contacts.
    allows_loud = len(family) >= 2 / 3 * len(sure + numbered) and typical > 2
    doubtful = [
        at
        for at in numbered
        if at not in family
        and not is_related(at, family)
        and not (allows_loud and 1 < amplitudes[at] / typical < FAR)
    ]
    foreign = []
    for at in unknown:
        ratio = amplitudes[at] / typical
        if sure and not 1 / FAR < ratio < FAR:
            foreign.append(at)
        elif not (1 / 4 < ratio < 4 and is_related(at, family)):
            doubtful.append(at)
    return foreign, sorted(doubtful)


def _families(amplitudes: np.ndarray, sure: list[int], numbered: list[int]) -> list[list[int]]:
    """The groups of channels with like amplitudes, the one that is most like EEG first."""
    order = np.array(sorted(sure + numbered, key=lambda at: amplitudes[at]))
    gaps = np.flatnonzero(amplitudes[order[1:]] > FAMILY_GAP * amplitudes[order[:-1]])
    families = [family.tolist() for family in np.split(order, gaps + 1)]

    def merit(family: list[int]) -> tuple[int, bool, int]:
        return len({*family} & {*sure}), 2 < np.median(amplitudes[family]) < 200, len(family)

    return sorted(families, key=merit)[::-1]


def _listing(content: Content, reading: Reading, names: list[str], channels: list[int]) -> str:
    """The dataset.signals that takes these channels."""
    variables = [name for name in reading.signals or () if name not in content.chosen]
    return setting("signals", variables + [(content.columns or names)[at] for at in channels])


def _question(
    content: Content, reading: Reading, names: list[str], picks: list[int], doubtful: list[int]
) -> MibenchError:
    # What stands still, as a battery's level does, is never suggested.
    amplitudes = compare(content.signals, content.rate(reading))[0]
    picks = [at for at in picks if amplitudes[at]]
    asked = shortened([(content.columns or names)[at] for at in doubtful])
    sure = [at for at in picks if at not in doubtful]
    if any(kind_of(names[at]) is not Kind.EOG for at in sure):
        remedy = (
            f"If they are not, set {_listing(content, reading, names, sure)}. Add to that list any "
            "channel that is EEG."
        )
    else:
        every = _listing(content, reading, names, picks)
        remedy = f"List the EEG channels in dataset.signals. If all are EEG, set {every}."
    return MibenchError(
        f"Cannot tell from the names or values whether {asked} may be EEG. {remedy}"
    )
