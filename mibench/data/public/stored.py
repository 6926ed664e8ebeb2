"""A public set's files: where they lie, how they get there, and when they go."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PositiveFloat, PositiveInt, PrivateAttr, model_validator

from mibench.data.public.hosts import NEMAR, Hosts, Remote, dataset_root, nemar_folders
from mibench.data.public.integrity import check_file, delete_if_marked, mark_kept
from mibench.data.public.loader import MoabbLoader, NotHere, make_loader
from mibench.data.source import Source
from mibench.errors import MibenchError

Patterns = list[str] | list[list[str]]  # with {subject} in them, or a list for each subject
Url = Annotated[str, Field(pattern=r"^https?://[^/]")]

log = logging.getLogger(__name__)


class Stored(Source):
    """With `patterns`, finding files needs no MOABB. With `url` too, neither does getting them."""

    incidental: ClassVar[set[str]] = Source.incidental | {
        *("folders", "patterns", "optional_patterns", "patterns_by_argument", "megabytes"),
        *("url", "nemar_id", "mirror", "verify_tls", "keep_files"),
    }

    name: str
    """The name of the class in `moabb.datasets`."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """The arguments of that class's constructor."""
    n_subjects: PositiveInt | None = None
    """The number of subjects, who are numbered from 1. With `null`, MOABB's list is used."""
    folders: list[str] = Field(default_factory=list)
    """The folders that may hold the files, absolute or below `data_dir`. Downloads go to the first,
    which must be MOABB's own unless `url` is set.
    """
    patterns: Patterns = Field(default_factory=list)
    """The names of a subject's files within a folder. Write `{subject}` in them, or give one list
    for each subject.
    """
    optional_patterns: Patterns = Field(default_factory=list)
    """The same, for files that may be absent."""
    patterns_by_argument: dict[str, list[str]] = Field(default_factory=dict)
    """Further files for each of `arguments`, which are needed when that argument is true."""
    megabytes: PositiveFloat | None = None
    """The rough size of one subject's download, for hosts that do not state it."""
    url: Url | None = None
    """The folder on the authors' host that holds the files in `patterns`. With `null`, MOABB is
    asked for each file. Leave out the `+` if the dataset's file already sets it.
    """
    nemar_id: Annotated[str, Field(pattern=r"^(nm|on)\d{6}$")] | None = None
    """The dataset's name on the NEMAR mirror. With `null`, MOABB's is used."""
    mirror: Annotated[str, Field(pattern=r"^https://[^/]")] = NEMAR
    """The address of the NEMAR mirror. It must start with `https://`."""
    verify_tls: bool = True
    """Verify the certificates of the hosts from which files are downloaded."""
    keep_files: bool = True
    """Keep a subject's downloaded files after its trials are prepared. `false` deletes them, and
    needs `patterns`.
    """

    # By subject, for the classes that cannot name their files without the network.
    _downloaded: dict[str, list[Path]] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _check_patterns(self) -> Self:
        if self.patterns and not self.folders:
            raise ValueError("dataset.patterns needs dataset.folders, the folder that holds them.")
        if not self.patterns and not self.keep_files:
            raise ValueError(
                "dataset.keep_files=false needs dataset.folders and dataset.patterns, which say "
                "which files belong to which subject."
            )
        for patterns in (self.patterns, self.optional_patterns):
            if patterns and isinstance(patterns[0], list) and len(patterns) != self.n_subjects:
                raise ValueError("dataset.n_subjects must equal the number of lists of patterns.")
        return self

    @property
    def reads_in_parallel(self) -> bool:
        """Without `patterns`, reading may download. Files that are not kept must go in turn."""
        return bool(self.patterns) and self.keep_files

    def files(self, subject: str) -> list[Path]:
        if self.patterns:
            return list(self._located(subject).values())
        return self._downloaded.get(subject) or self._loader().paths(subject, self._remedy)

    def missing(self, subject: str) -> bool:
        try:
            return not all(path.is_file() for path in self.files(subject))
        except NotHere:
            return True

    def download_bytes(self, subjects: Sequence[str]) -> float | None:
        if not self.patterns:  # MOABB may ask for a file even while it reads
            return None
        n_missing = sum(map(self.missing, subjects))
        if not (n_missing and self.megabytes):
            return None if n_missing else 0
        if not self.keep_files:
            from mibench.data.public.download import n_temporary

            n_missing = min(n_missing, n_temporary(1e6 * self.megabytes))
        return 1e6 * self.megabytes * n_missing

    def fetch(self, subjects: Sequence[str]) -> None:
        list(self.arrivals(subjects))

    def arrivals(self, subjects: Sequence[str]) -> Iterator[str]:
        lacking = [subject for subject in subjects if self.missing(subject)]
        yield from (subject for subject in subjects if subject not in lacking)
        if not lacking:
            return
        if self.patterns and self.url:
            yield from self._download_ahead(lacking, self.url)
        else:
            yield from self._download_as_asked(lacking)

    def release(self, subject: str) -> None:
        if not self.patterns:
            return
        # The required files go first, so that what an interruption leaves counts as missing.
        for path in self.files(subject):
            if self.keep_files:
                mark_kept(path)
                continue
            try:
                delete_if_marked(path)
            except OSError as error:
                log.warning("Cannot delete %s (%s).", path, error.strerror)

    @property
    def _folder(self) -> Path:
        """Where downloads go."""
        return self._resolve(self.folders[0]) if self.folders else dataset_root(self.data_dir)

    @property
    def _remedy(self) -> str:
        return (
            f"Check the network and that {self._folder} is writable, point data_dir=... at a copy "
            "of the files, or leave the subject out with 'subjects=[...]'."
        )

    def _resolve(self, folder: str) -> Path:
        return dataset_root(self.data_dir, folder) / Path(folder).expanduser()

    def _loader(self, **arguments: Any) -> MoabbLoader:
        return make_loader(self.name, self.arguments | arguments, self.data_dir)

    def _required(self, subject: str) -> list[str]:
        """The authors' names of the files that the subject must have."""
        names = expand(self.patterns, subject)
        for argument, patterns in self.patterns_by_argument.items():
            if self.arguments.get(argument):
                names += expand(patterns, subject)
        return names

    def _located(self, subject: str) -> dict[str, Path]:
        """The subject's files by name. A required one that is missing has its download's path."""
        if not self.patterns:
            return {}
        folders = list(map(self._resolve, self.folders))
        if self.nemar_id:
            folders += nemar_folders(self.data_dir, self.nemar_id)
        required = self._required(subject)
        names = required + expand(self.optional_patterns, subject)
        located = {}
        for name in names:
            places = [folder / name for folder in folders]
            if self._base_names_suffice:
                places += [folder / PurePosixPath(name).name for folder in folders]
            if found := next(filter(Path.is_file, places), None):
                located[name] = found
            elif name in required:
                located[name] = places[0]
        return located

    @property
    def _base_names_suffice(self) -> bool:
        """Whether a file is known without its subfolder, as `train/1.edf` is not."""
        names = [PurePosixPath(each).name for each in self.patterns if isinstance(each, str)]
        return len(set(names)) == len(self.patterns) and all("{subject" in name for name in names)

    def _check_files(self, subject: str) -> None:
        for path in self.files(subject):
            if not path.is_file():
                raise MibenchError(
                    f"{path} is missing. Copy it there, or correct dataset.folders and "
                    "dataset.patterns."
                )
            check_file(path)

    def _present(self, subject: str) -> dict[str, Path]:
        return {name: path for name, path in self._located(subject).items() if path.is_file()}

    def _download_ahead(self, subjects: list[str], url: str) -> Iterator[str]:
        from mibench.data.public.download import DownloadQueue

        hosts, loader = self._hosts(self.nemar_id), self._loader()
        files = {}
        for subject in subjects:
            present = self._present(subject)
            remotes = self._remotes(subject, hosts, loader, url.rstrip("/"))
            files[subject] = {
                self._folder / name: hosts.remote(name, upstream)
                for name, upstream in remotes.items()
                if name not in present
            }
        usual_size = 1e6 * (self.megabytes or 0) / len(self._required(subjects[0]))
        queue = DownloadQueue(hosts, self._folder, files, usual_size, self.keep_files)
        queue.check_space()
        log.warning(
            "Downloading %s of %s for %d subject(s) to %s",
            *(queue.describe_size(), self.name, len(subjects), self._folder),
        )
        yield from queue.arrivals()

    def _remotes(
        self, subject: str, hosts: Hosts, loader: MoabbLoader, url: str
    ) -> dict[str, Remote | None]:
        """The files to have, in the order in which to get them, each as its authors serve it."""
        return {name: loader.upstream(url, name) for name in self._required(subject)}

    def _download_as_asked(self, subjects: list[str]) -> Iterator[str]:
        loader = self._online(self._loader())
        for subject in subjects:
            log.info("Getting subject %s of %s through MOABB", subject, self.name)
            loader.files = self._present(subject)
            self._downloaded[subject] = loader.download(subject, self._remedy)
            self._check_files(subject)
            yield subject

    def _online(self, loader: MoabbLoader) -> MoabbLoader:
        hosts = self._hosts(self.nemar_id or loader.dataset.nemar_id)
        loader.allow_downloads(hosts, self.keep_files)
        return loader

    def _hosts(self, nemar_id: str | None) -> Hosts:
        return Hosts(self.name, nemar_id, self.mirror, self.verify_tls)


def expand(patterns: Patterns, subject: str) -> list[str]:
    """The names of a subject's files."""
    shared = [pattern for pattern in patterns if isinstance(pattern, str)]
    own = shared if len(shared) == len(patterns) else patterns[int(subject) - 1]
    return [pattern.format(subject=int(subject)) for pattern in own]
