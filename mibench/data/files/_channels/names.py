"""What the name of a column or channel says about it, whoever wrote the file."""

import re
from collections.abc import Sequence
from enum import Enum

from mibench.data.channels import canonical
from mibench.data.files.content import NoSuchName, microvolts_in


class Kind(Enum):
    EEG = "an electrode, or a channel that is called EEG"
    NUMBERED = "a channel of an amplifier, whatever was plugged into it"
    EOG = "the eyes"
    SENSOR = "muscles, movement or triggers, which would give the class away"
    OTHER = "counters, clocks, quality, band powers and the like"
    NAMED = "whatever it is, the preprocessing asks for it or excludes it"
    UNKNOWN = "no evidence either way"


LABEL = re.compile(
    r"(?i)y|(class|event|trial)?[ _.]?(label|class|marker|event|trigger|stim|stimulus|target"
    r"|condition|direction|annotation|task|cue)(e?s)?[ _.]?"
    r"(channel|stream|id|code|name|value|type|\d)?"
)
STATUS = re.compile(r"(?i)status|trig|trg|sti ?\d*")  # labels, unless a column above has them
TIME = re.compile(r"(?i)t|(time|sec|second|timestamp|time[ _]stamp)s?([ _]m?s)?( ?[(\[].*)?")
TRIAL = re.compile(r"(?i)(trial|epoch)s?[ _.]?(id|no|nr|number|index)?")
_NUMBER = r"s?[ _.]?(ids?|no|nr|num|number|name|code|index)?"
GROUPS = {
    "subject": re.compile(rf"(?i)(sub|subj|subject|patient|participant|person|user){_NUMBER}"),
    "session": re.compile(rf"(?i)(ses|sess|session|day|visit){_NUMBER}"),
    "part": re.compile(r"(?i)split|set|subset|partition|is[ _]?test"),
}

_SITE = (
    r"(?:N?FP|AF[PF]?|FAF|F|FF[CT]|F[CT]|FCC|FTT|CFC|C|T|CCP|TTP|[CT]PP?|PCP|P|PPO|POO?|OPO|OI?|I|N"
    r"|CB)(?:Z|10|[1-9])H?|[AM][12]"
)
_ELECTRODE = re.compile(rf"({_SITE})( ?[-:/] ?({_SITE}))?")
_NUMBERED = re.compile(
    r"(CH|CHN|CHAN|CHANNEL|ELECTRODE|EXG CHANNEL)?[ _.#-]*\d+|[A-H]\d{1,3}"
    r"|V?REF|VERTEX REFERENCE|[LR]PA"
)
_EOG = re.compile(r"(?<![A-Z])[HVLR]?EOG|^([ILS]O[12]|[LR]OC)$")
_SENSOR = re.compile(r"(?<![A-Z])(E[CKM]G|TRIG|STATUS|STIM|MARKER|EVENT|GSR|RESP|ACC|GYRO)|^EXG\d$")
_OTHER = re.compile(
    r"(?i)|unnamed.*|id|no|nr|#|run|block|[agmq][ _]?[wxyz]|.*(time|date|index|count|sample"
    r"|sampling|packet|package|battery|accel|gyro|analog|digital|other|aux|subject|session|quality"
    r"|valid|duration|interpolated|impedance|not used).*"
)
_OTHER_WORD = re.compile(
    r"(?i)(gyr|mag|magnetometer|mot|motion|imu|quat|quaternion|orientation|rotation)[wxyz]?|pitch"
    r"|roll|yaw|cnt|ctr|seq|sequence|frame|tick|clock|dt|bat|batt|rssi|cq|eq|hsi|contact|imp"
    r"|resistance|delta|theta|alpha|beta|gamma|pow|power|psd|attention|meditation|ppg|pulse|heart"
    r"|hr|bpm|spo|eda|temp|temperature|force|gaze|pupil|photo|photodiode|audio|sync|trg|sti|erg"
    r"|plet|feedback|cursor|score|prediction"
)
_BRACKETED_UNIT = re.compile(r"(.*?)[ _]*[(\[]([\w ]+)[)\]]?")
_TRAILING_UNIT = re.compile(r"(.*?)(?: in)?[ _/]+(\w+)")


def kind_of(name: str) -> Kind:
    """The kind of signal that a name stands for."""
    name = split_unit(name)[0]
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    if is_electrode(name):
        return Kind.EEG
    if _SENSOR.search(name.upper()):
        return Kind.SENSOR
    roles = (LABEL, TIME, TRIAL, *GROUPS.values(), _OTHER)
    if any(role.fullmatch(name) for role in roles) or any(map(_OTHER_WORD.fullmatch, words)):
        return Kind.OTHER
    if _EOG.search(name.upper()):
        return Kind.EOG
    if re.search(r"(?<![A-Z])EEG", name.upper()):
        return Kind.EEG
    return Kind.NUMBERED if _NUMBERED.fullmatch(canonical(name)) else Kind.UNKNOWN


def is_electrode(name: str) -> bool:
    """Whether a name is that of a 10-05 site, or of a pair of them."""
    return bool(_ELECTRODE.fullmatch(canonical(split_unit(name)[0])))


def series_of(name: str) -> str:
    """What the names of one series share: `Sensor 1` and `Sensor 2`, or `C3_f` and `Cz_f`."""
    return re.sub(rf"(?<![A-Z])({_SITE})(?![A-Z])|\d+", "#", name.upper())


def split_unit(name: str) -> tuple[str, float | None]:
    """`C3 (mV)` gives C3 and 1000."""
    match = _BRACKETED_UNIT.fullmatch(name) or _TRAILING_UNIT.fullmatch(name)
    scale = microvolts_in(match[2].replace(" ", "")) if match else None
    return (match[1], scale) if match and scale else (name, None)


def matching(names: Sequence[str], role: re.Pattern[str]) -> list[int]:
    """The positions of the names that have a role."""
    return [at for at, name in enumerate(names) if role.fullmatch(name)]


def position(names: Sequence[str], wanted: str, key: str, what: str = "column") -> int:
    """The column with the name that the setting `key` gives, or else that number, from 1."""
    for at, name in enumerate(names):
        if wanted.casefold() in (name.casefold(), split_unit(name)[0].casefold()):
            return at
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise NoSuchName(f"It has no {what} {wanted}. Set {key} from {shortened(names, 80)}.")


def shortened(names: Sequence[str], limit: int = 40) -> str:
    """Names for a message, which must stay readable with thousands of them."""
    shown = ", ".join(name[:40] for name in names[:limit])
    return f"{shown} and {len(names) - limit} more" if len(names) > limit else shown
