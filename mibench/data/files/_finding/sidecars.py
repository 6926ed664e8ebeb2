"""Which files are recordings, and which lie beside a recording and belong to it."""

import glob
import re
from contextlib import suppress
from pathlib import Path

MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz")
# The other formats of `mne.io.read_raw` that can hold EEG.
VENDORS = {
    ".ahdr": "BrainVision",
    ".cdt": "Curry",
    ".cnt": "CNT",
    ".con": "KIT",
    ".data": "Nicolet",
    ".ds": "CTF",
    ".eeg": "Nihon Kohden",
    ".lay": "Persyst",
    ".mefd": "MEF",
    ".mff": "EGI",
    ".nedf": "Neuroelectrics",
    ".ns3": "Blackrock",
    ".nxe": "eXimia",
    ".sqd": "KIT",
}
FOLDER_SUFFIXES = (".mff", ".mefd", ".ds")  # such a folder is one recording
ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".easy")
COMPRESSED_SUFFIXES = tuple(
    text + packing for text in TEXT_SUFFIXES for packing in (".gz", ".bz2", ".xz", ".zip")
)
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".parquet", *COMPRESSED_SUFFIXES)
# These are often kept beside the files that were made from them.
RECORDER_SUFFIXES = (".xdf", ".dat", *VENDORS)
SUFFIXES = MNE_SUFFIXES + ARRAY_SUFFIXES + TABLE_SUFFIXES + RECORDER_SUFFIXES

_LFS_POINTER = b"version https://git-lfs"
# Many programs use these suffixes. Such a file is a recording only if it begins as BCI2000's or
# Nihon Kohden's do, or has the header of Curry 7 or Nicolet beside it.
_SIGNATURES = {
    ".dat": (b"BCI2000V", b"HeaderLen", _LFS_POINTER),
    ".eeg": (b"EEG-", b"QI-", b"DAE-"),
    ".data": (),
}
_HEADERS = {".dat": ".dap", ".data": ".head"}

BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.\w+")
EVENT_ENDINGS = ("_events", "_markers", "_Marker", "_intervalMarker", "-events")
MNE_EVENTS = re.compile(r"(?i).*(\.eve|[-_]eve\.(fif|fif\.gz|txt|lst))")
MNE_ANNOTATIONS = re.compile(r"(?i).*([-_]annot\.fif(\.gz)?|\.(bdf|edf|vmrk|amrk|cef))")
_EVENT_TWINS = {"data.bdf": "evt.bdf", "cnt.mat": "mrk.mat"}  # of Neuracle and of BBCI
LABELS_BYTES = 2**14  # a MATLAB file beside a GDF file that is larger holds more than labels


def suffix_of(path: Path | str) -> str | None:
    """The file's suffix in lower case, if it is that of a known format."""
    return next((suffix for suffix in SUFFIXES if str(path).lower().endswith(suffix)), None)


def is_recording(path: Path) -> bool:
    """Whether a file has a known format of recordings."""
    suffix = suffix_of(path)
    if suffix in _SIGNATURES:
        return bool(vendor_header(path)) or _beginning(path).startswith(_SIGNATURES[suffix])
    return suffix is not None and not re.search(r"(?i)[-_](eve|annot)\.fif", path.name)


def is_lfs_pointer(path: Path) -> bool:
    """Whether a file is only the few lines that Git LFS leaves in place of its content."""
    return _beginning(path).startswith(_LFS_POINTER)


def _beginning(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(32)
    return b""


def vendor_header(path: Path) -> Path | None:
    """The header beside a data file of Curry 7 or Nicolet."""
    suffix = _HEADERS.get(suffix_of(path) or "")
    return header if suffix and (header := path.with_suffix(suffix)).exists() else None


def stem_of(path: Path) -> str:
    """A file's name without its suffix, which may have two parts."""
    return path.name[: len(path.name) - len(suffix_of(path) or path.suffix)]


def namesakes(path: Path) -> list[Path]:
    """The files whose names differ from this one's only in their suffixes."""
    others = path.parent.glob(f"{glob.escape(stem_of(path))}.*")
    return sorted(other for other in others if other != path and other.is_file())


def bids_root(path: Path) -> Path | None:
    """The BIDS tree that a recording belongs to, if any."""
    roots = path.parents[2:4] if BIDS_NAME.fullmatch(path.name) else ()
    return next((root for root in roots if (root / "dataset_description.json").exists()), None)


def labels_file(path: Path) -> Path | None:
    """The file with the labels of an .npy: `a_labels.npy` or `a_y.npy`; `y.npy` for `X.npy`."""
    swapped = [re.sub(r"(?<![A-Za-z])[Xx](?![A-Za-z])", y, path.stem) for y in ("y", "Y", "labels")]
    stems = [f"{path.stem}_labels", f"{path.stem}_y", *swapped]
    others = (path.with_stem(stem) for stem in stems if stem != path.stem)
    return next(filter(Path.exists, others), None)


def events_file(path: Path) -> Path | None:
    """The file that by its name lists a recording's events, or the classes of its cues."""
    if bids_root(path) and suffix_of(path) not in (".xdf", ".dat"):
        return None  # MNE-BIDS reads it
    if suffix_of(path) == ".gdf":
        for folder in (path.parent, path.parent / "true_labels"):
            labels = folder / f"{path.stem}.mat"
            if labels.exists() and labels.stat().st_size < LABELS_BYTES:
                return labels
    stem = stem_of(path)
    bare = re.sub(r"(?i)[-_](eeg|exg|raw|samples|signals?|data)$|\.md(\.[a-z]+)*$", "", stem)
    endings = [ending + suffix for ending in EVENT_ENDINGS for suffix in (".tsv", ".csv", ".txt")]
    endings += ["-eve.fif", "_eve.fif", "-eve.txt", "_eve.txt", ".eve"]
    if suffix_of(path) in (".parquet", *COMPRESSED_SUFFIXES):
        endings += [ending + path.name[len(stem) :] for ending in EVENT_ENDINGS]
    names = [each + ending for each in dict.fromkeys([stem, bare]) for ending in endings]
    names += filter(None, [_EVENT_TWINS.get(path.name)])
    return next(filter(Path.exists, map(path.with_name, names)), None)


def header_file(path: Path) -> Path | None:
    """BioSig's header, if it was saved apart: `h1.mat` for `s1.mat`, or `a_h.mat` for `a.mat`."""
    swapped = re.sub(r"(?<![A-Za-z])s(?![A-Za-z])", "h", path.stem)
    for stem in (swapped, f"{path.stem}_h", f"{path.stem}_hdr"):
        if stem != path.stem and (other := path.with_stem(stem)).exists():
            from scipy.io import whosmat

            with suppress(Exception):  # whatever else it is, it is read as a recording
                if [name.lower() for name, *_ in whosmat(other)] in (["h"], ["hdr"], ["header"]):
                    return other
    return None


def companions(path: Path) -> list[Path]:
    """The files that hold the rest of a recording."""
    match suffix_of(path):
        case ".npy":
            return [other] if (other := labels_file(path)) else []
        case ".mat":
            return [other] if (other := header_file(path)) else []
        case ".fif":
            parts: list[Path] = []
            while (part := path.with_stem(f"{path.stem}-{len(parts) + 1}")).exists():
                parts.append(part)
            return parts
        case ".set":
            own = path.with_suffix(".fdt")
            return [own] if own.exists() else sorted(path.parent.glob("*.[fF][dD][tT]"))
        case ".vhdr" | ".ahdr":
            named = re.findall(rb"(?im)^(?:Data|Marker)File=([^\r\n]+)", path.read_bytes())
            others = [path.parent / name.decode(errors="replace").strip() for name in named]
            others += [path.with_suffix(suffix) for suffix in (".eeg", ".vmrk", ".amrk")]
            return list(dict.fromkeys(filter(Path.exists, others)))
        case ".easy" | ".easy.gz":
            return list(filter(Path.exists, [path.with_name(f"{stem_of(path)}.info")]))
    if path.is_dir():
        return sorted(filter(Path.is_file, path.rglob("[!.]*")))
    if suffix_of(path) in VENDORS or vendor_header(path):
        return [other for other in namesakes(path) if not is_recording(other)]
    return []


def secondary_files(path: Path) -> list[Path]:
    """The files beside a recording that are no recordings themselves."""
    others = [events_file(path)]
    if suffix_of(path) in (".npy", ".mat", ".fif"):
        others += companions(path)
    if path.stem.endswith("_ExG"):  # Mentalab's orientation and settings
        others += [path.with_stem(path.stem[:-3] + ending) for ending in ("ORN", "Meta")]
    if suffix_of(path) == ".edf":  # Emotiv's motion
        others.append(path.with_suffix(".md.edf"))
    return [other for other in others if other]


def files_read(path: Path) -> list[Path]:
    """A recording's file, and every other that is read with it."""
    files = [path, *companions(path), *filter(None, [events_file(path)])]
    if root := bids_root(path):
        for folder in path.parents[: path.parents.index(root) + 1]:
            files += sorted([*folder.glob("[!.]*.tsv"), *folder.glob("[!.]*.json")])
    return list(filter(Path.is_file, files))
