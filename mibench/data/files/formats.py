"""The formats that can be read, by their suffixes."""

from pathlib import Path

MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz")
ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
RECORDER_SUFFIXES = (".xdf", ".dat")  # often kept beside the files that were made from them
SUFFIXES = MNE_SUFFIXES + ARRAY_SUFFIXES + TABLE_SUFFIXES + RECORDER_SUFFIXES


def suffix_of(path: Path | str) -> str | None:
    """The file's suffix in lower case, if it is that of a known format."""
    return next((suffix for suffix in SUFFIXES if str(path).lower().endswith(suffix)), None)


def is_recording(path: Path) -> bool:
    """Whether a file has a known format. Of the many kinds of .dat, only BCI2000's is one."""
    if suffix_of(path) != ".dat":
        return suffix_of(path) is not None
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(9).startswith((b"BCI2000V", b"HeaderLen"))
