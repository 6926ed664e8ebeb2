"""Channel names: matching them, and what they say about the scalp."""

import re
from collections.abc import Sequence

import numpy as np

from mibench.errors import MibenchError

NAMED_SETS = {
    name: channels.split()
    for name, channels in {
        "sensorimotor": "FC5 FC3 FC1 FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6",
        "eegsym8": "F3 C3 P3 Cz Pz F4 C4 P4",
        "eegsym16": "F7 F3 T7 C3 P7 P3 O1 Cz Pz F8 F4 T8 C4 P8 P4 O2",
    }.items()
}
_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_DECORATION = re.compile(r"^(EEG|RAW)[ _:.-]+(?=[A-Z])|[ _-]+(REF|LE|AVG|CAR|A1|A2|M1|M2)$")
_ELECTRODE = re.compile(r"(?P<row>[AFCTPOIN]{1,4}|M)(?P<column>Z|10|[1-9])(?P<half>H?)")


def listed_channels(channels: list[str] | str | None) -> list[str]:
    """The names that `preprocess.channels` stands for. Empty if it leaves them to the data."""
    if isinstance(channels, str):
        return NAMED_SETS.get(channels, [channels])
    return channels or []


def canonical(name: str) -> str:
    """The form in which names are compared: `EEG T3-REF`, `RAW_T7` and `t7..` all give `T7`."""
    bare = _DECORATION.sub("", name.upper().strip(" .\t\0")).strip(" .")
    return _RENAMED.get(bare, bare)


def pick_channels(wanted: Sequence[str], ch_names: Sequence[str], where: str) -> list[int]:
    """The position in `ch_names` of each wanted channel. `where` names the data in errors."""
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(ch_names):
        positions.setdefault(canonical(name), []).append(index)
    if missing := [name for name in wanted if canonical(name) not in positions]:
        raise MibenchError(
            f"{where} has no channel {', '.join(missing)}. It has {', '.join(ch_names)}. "
            "Choose among those with 'preprocess.channels=[...]'."
        )
    picks = []
    for name in wanted:
        matches = positions[canonical(name)]
        if len(matches) > 1:
            matches = [index for index in matches if ch_names[index] == name]
        if len(matches) != 1 or matches[0] in picks:
            raise MibenchError(
                f"{where}: channel {name} occurs more than once, in the file or in the settings. "
                "Name each channel once, exactly as the file spells it, in "
                "'preprocess.channels=[...]'."
            )
        picks.append(matches[0])
    return picks


def pick_needed(
    needed: Sequence[str], ch_names: Sequence[str], where: str, setting: str = "ch_names=[...]"
) -> list[int]:
    """`pick_channels` for a trained decoder, whose channels are no longer a choice."""
    known = {canonical(name) for name in ch_names}
    remedy = f"give every channel's name, in their order, with {setting}."
    if missing := [name for name in needed if canonical(name) not in known]:
        raise MibenchError(
            f"The decoder needs the channel {', '.join(missing)}, and {where} has "
            f"{', '.join(ch_names)}. If they only have other names, {remedy}"
        )
    try:
        return pick_channels(needed, ch_names, where)
    except MibenchError as error:
        raise MibenchError(
            f"A channel that the decoder needs is in {where} twice, which has "
            f"{', '.join(ch_names)}. To tell them apart, {remedy}"
        ) from error


def electrode(name: str) -> tuple[str, float] | None:
    """A 10-05 name's row and its steps from the midline, left negative: `C3` gives ("C", -2)."""
    match = _ELECTRODE.fullmatch(canonical(name))
    if match is None:
        return None
    if match["column"] == "Z":
        return match["row"], 0.0
    number = int(match["column"])
    steps = float((number + 1) // 2)
    if match["half"]:
        steps -= 0.5
    return match["row"], -steps if number % 2 else steps


def hemispheres(ch_names: Sequence[str]) -> tuple[list[int], list[int], list[int]]:
    """The left, central and right channels' positions, with `right[i]` opposite `left[i]`."""
    sites = [electrode(name) for name in ch_names]
    left, central, right, unpaired = [], [], [], []
    for index, site in enumerate(sites):
        if site is None or (site[0], -site[1]) not in sites:
            unpaired.append(ch_names[index])
        elif site[1] == 0:
            central.append(index)
        elif site[1] < 0:
            left.append(index)
            right.append(sites.index((site[0], -site[1])))
    if unpaired or not left:
        raise MibenchError(
            f"A left-right symmetric montage is needed, but {', '.join(unpaired or ch_names)} "
            "have no opposite 10-05 electrode. Choose pairs such as C3 and C4 with "
            "'preprocess.channels=[...]'."
        )
    return left, central, right


UNSIDED = {"feet", "both_feet", "tongue", "rest", "passive", "hands", "both_hands", "both_hand"}


def mirrored_labels(classes: list[str]) -> np.ndarray | None:
    """Each class's opposite, or None unless the names show that every class has one."""
    names = [name.casefold() for name in classes]
    opposite = {"left": "right", "right": "left"}
    swapped = [re.sub("left|right", lambda side: opposite[side[0]], name) for name in names]
    for name, other in zip(names, swapped, strict=True):
        if other not in names or (other == name and name not in UNSIDED):
            return None
    return np.array([names.index(name) for name in swapped])
