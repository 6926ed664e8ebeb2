"""Hydra's composition for one command, with errors that name a remedy."""

import copy
import importlib
import logging
import os
import pkgutil
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from inspect import getmembers, isabstract, isclass
from itertools import product
from pathlib import Path
from typing import Any, ClassVar, Self, cast

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.default_element import ConfigDefault
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.plugin import Plugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from mibench.config.overrides import as_text, parse, quoted, reparse
from mibench.config.schema import CONF_DIR, GROUPS, holds, is_within, leaves
from mibench.errors import MibenchError, did_you_mean
from mibench.secrets import redact

MAIN_CONFIG = "config"
_WITHOUT_DEFAULT = ("model._target_", "dataset._target_", "protocol.name")
# The groups whose options make up the path of a variant's file.
_VARIANTS = {
    "dataset": ("recipe", "dataset"),
    "model": ("recipe", "model"),
    "both": ("recipe", "model", "dataset"),
    "always": ("dataset",),
}
_SEE_SETTINGS = "`mibench --cfg job` lists the settings."
_CALLS_RESOLVER = re.compile(r"\$\{\s*[\w.-]+\s*:")
_N_MERGES_KEPT = 128
log = logging.getLogger(__name__)


_user_folders: list[str] = []  # the latest first


def add_user_folder(folder: Path) -> None:
    """Make the user's modules importable, here and in every worker."""
    if not folder.is_dir():
        raise MibenchError(f"--config-dir {folder} is not a folder. Check the path.")
    importlib.invalidate_caches()
    if str(folder) in sys.path and str(folder) not in _user_folders:
        return
    # Behind the libraries, but ahead of earlier calls' folders, whose modules may be its namesakes.
    known = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    _user_folders[:] = dict.fromkeys([str(folder), *_user_folders])
    sys.path[:] = [each for each in sys.path if each not in _user_folders] + _user_folders
    others = [each for each in known if each and each not in _user_folders]
    os.environ["PYTHONPATH"] = os.pathsep.join(others + _user_folders)


def _register_plugins(folder: Path) -> None:
    """Those in `folder/hydra_plugins`. Hydra itself looks only once in a process."""
    if (marker := folder / "hydra_plugins" / "__init__.py").exists():
        raise MibenchError(f"{marker} would hide all other plugins from Hydra. Delete it.")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    plugins = Plugins.instance()
    for found in pkgutil.iter_modules([str(folder / "hydra_plugins")]):
        try:
            module = importlib.import_module(f"hydra_plugins.{found.name}")
        except ImportError as error:
            raise MibenchError(
                f"Cannot import the plugin {found.name} in {folder} ({error}). Install what it "
                "needs, or move it away."
            ) from None
        for _, member in getmembers(module, isclass):
            if issubclass(member, Plugin) and not isabstract(member):
                plugins.register(member)


@contextmanager
def open_loader(arguments: Sequence[str], config_dir: Path | None) -> Iterator["Loader"]:
    """One command's loader. Hydra's global state is put back, for a caller that uses Hydra too."""
    if config_dir:
        add_user_folder(config_dir := config_dir.expanduser().absolute())
        _register_plugins(config_dir)
    _register_plugins(Path(__file__).with_name("plugins"))
    outer_version, outer_config = version.getbase(), HydraConfig.instance().cfg
    version.setbase("1.3")
    setup_globals()
    try:
        yield Loader(arguments, config_dir)
    except MissingMandatoryValue as error:
        raise MibenchError(f"{error.full_key} has no value. Add {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise MibenchError(redact(_in_one_line(error))) from None
    except MibenchError as error:
        error.args = (redact(str(error)),)
        raise
    finally:
        version.VersionBase.instance().version_base = outer_version
        HydraConfig.instance().cfg = outer_config


def _in_one_line(error: Exception) -> str:
    return " ".join((str(error) or str(error.__cause__)).split())


class Loader(ConfigLoaderImpl):
    """Composes the configs of the command line `arguments`."""

    # Merging is slow, so the commands of one process share it. Each holds the files that it read.
    _shared: ClassVar[dict[tuple[str, ...], tuple[DictConfig, dict[str, ConfigResult | None]]]] = {}

    def __init__(self, arguments: Sequence[str], config_dir: Path | None) -> None:
        search_path = create_config_search_path(str(CONF_DIR))
        if config_dir:
            search_path.prepend("command-line", f"file://{config_dir}", anchor="schema")
        super().__init__(search_path)
        self.repository: _Files = _Files(search_path)
        overrides = parse(arguments, self)
        self.hydra_overrides = [each for each in overrides if each.is_hydra_override()]
        self.task_overrides = [each for each in overrides if not each.is_hydra_override()]
        self.config_name = MAIN_CONFIG
        for override in self.hydra_overrides:
            if override.key_or_group == "hydra.job.config_name":
                self.config_name = str(override.value())
        self._outlines: dict[tuple[str, ...], DictConfig] = {}
        self._merged: dict[tuple[str, ...], DictConfig] = {}

    def lines(self, overrides: Sequence[Override]) -> list[str]:
        """All that Hydra is given for a cell with these overrides."""
        return [as_text(override) for override in (*self.hydra_overrides, *overrides)]

    def compose(self, overrides: Sequence[Override]) -> DictConfig:
        """One cell's config, with its `hydra` node and unresolved."""
        try:
            composed = self._load(overrides)
        except (HydraException, ValueError) as error:
            if refused := re.match(r"Could not override '(.+?)'\.\nTo append", str(error)):
                return self.compose(self._allow_new_key(refused[1], overrides))
            if absent := re.match(r"Could not delete from config\. '(.+?)' does not", str(error)):
                raise self._cannot_delete(absent[1], overrides) from None
            self._check_names([*self.hydra_overrides, *overrides])
            raise MibenchError(_in_one_line(error)) from None
        choices = composed.hydra.runtime.choices
        if "dataset" not in choices:
            raise MibenchError(
                f"The config {self.config_name} does not build on mibench's. Start it with "
                f"`defaults: [{MAIN_CONFIG}, _self_]`."
            )
        # Hydra would merge a list of files, and the run would bear the name of only one.
        self._check_names([each for each in overrides if each.key_or_group in GROUPS])
        for key in self.deleted_keys(overrides):
            if key in _WITHOUT_DEFAULT and not holds(composed, key):
                raise MibenchError(
                    f"{key} has no default. Leave out ~{key}, or choose another with "
                    f"{key.partition('.')[0]}=NAME."
                )
        return composed

    def deleted_keys(self, overrides: Sequence[Override]) -> list[str]:
        """Those of values, not of groups."""
        return [
            each.key_or_group for each in overrides if each.is_delete() and not self.is_group(each)
        ]

    def _load(self, overrides: Sequence[Override]) -> DictConfig:
        """What `load_configuration` gives. Jobs that pick the same files share their merging."""
        values = [
            each for each in overrides if not (each.is_sweep_override() or self.is_group(each))
        ]
        files = tuple(self.lines([each for each in overrides if each not in values]))
        if files not in self._merged:
            self._merged[files] = self._merge(self.config_name, files)
        composed = copy.deepcopy(self._merged[files])
        self._apply_overrides_to_config(values, composed)
        composed.hydra.overrides.task = list(map(as_text, overrides))
        naming = composed.hydra.job.config.override_dirname
        composed.hydra.job.override_dirname = get_overrides_dirname(
            list(overrides), naming.exclude_keys, naming.item_sep, naming.kv_sep
        )
        return composed

    def _merge(self, config_name: str, lines: Sequence[str]) -> DictConfig:
        """As `load_configuration`, but shared while its files are the same. Do not change it."""
        sources = self.repository.sources
        key = (config_name, *lines, *map(repr, sources), str(Path.cwd()), JobRuntime().get("name"))
        if key in self._shared:
            merged, read = self._shared[key]
            if self.repository.still_gives(read):
                return merged
        read = self.repository.last_read = {}
        merged = self.load_configuration(config_name, list(lines), RunMode.RUN)
        # A resolver may pick another file next time, and hydra.searchpath is not checked above.
        picks = repr([lines, *(each.defaults_list for each in read.values() if each)])
        has_more_sources = len(merged.hydra.runtime.config_sources) > len(sources)
        if not (_CALLS_RESOLVER.search(picks) or has_more_sources):
            self._shared[key] = merged, dict(read)
            if len(self._shared) > _N_MERGES_KEPT:
                del self._shared[next(iter(self._shared))]
        return merged

    def outline(self, overrides: Sequence[Override]) -> DictConfig:
        """The config as far as it says which cells there are: its `sweep` lines, and the sweeper.

        Other overrides are left out, since they may name a key that only some cell's model has.
        """
        shaping = self.shaping(overrides)
        key = tuple(map(as_text, shaping))
        if key not in self._outlines:
            self._outlines[key] = self.compose(shaping)
        return self._outlines[key]

    def is_plain(self, overrides: Sequence[Override]) -> bool:
        """Whether the outline is the main config's own, which need not be composed to be known."""
        return not self.hydra_overrides and not self.shaping(overrides)

    def is_group(self, override: Override) -> bool:
        """Whether the override picks a file, rather than setting a value."""
        if not override.is_sweep_override() and isinstance(override.value(), dict):
            return False
        return self.repository.group_exists(override.key_or_group)

    def dataset_defaults(self, name: str) -> dict[str, Any]:
        """A dataset's own settings, whatever the command and its config say of the target's."""
        chosen = parse([f"dataset={quoted(name)}"], self)
        self._check_names(chosen)
        paths = [each for each in self.hydra_overrides if each.key_or_group == "hydra.searchpath"]
        lines = [as_text(override) for override in (*paths, *chosen)]
        composed = self._merge(MAIN_CONFIG, lines)
        return cast(dict[str, Any], OmegaConf.to_container(composed.dataset))

    def layers(self, overrides: Sequence[Override]) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each file of a cell in the order of merging, with the values that it sets."""
        lines = self.lines(overrides)
        _, repository = self._parse_overrides_and_create_caching_repo(self.config_name, lines)
        for default in self.compute_defaults_list(self.config_name, lines, RunMode.RUN).defaults:
            loaded = self._load_single_config(default, repository)
            name = f"{str(default.config_path).removesuffix('.yaml')}.yaml"
            if not loaded.path.startswith("file://"):
                name = "default"
            elif loaded.provider != "main":
                name = str(Path(loaded.path.removeprefix("file://"), name))
            yield name, leaves(OmegaConf.to_container(loaded.config))

    def shaping(self, overrides: Sequence[Override]) -> list[Override]:
        """Those that may bring `sweep` lines or a sweeper: an experiment, or a user's own group."""
        return [
            override
            for override in overrides
            if not override.is_sweep_override()
            and (
                override.key_or_group in ("experiment", "sweep")
                or (override.key_or_group not in GROUPS and self.is_group(override))
            )
        ]

    def _check_names(self, overrides: Sequence[Override]) -> None:
        """Explain a file that does not exist."""
        if not self.repository.config_exists(self.config_name):
            raise MibenchError(
                f"There is no config {self.config_name}. Name the folder that holds it with "
                "--config-dir."
            ) from None
        for override in overrides:
            group = override.key_or_group
            if override.is_delete() or override.is_sweep_override() or not self.is_group(override):
                continue
            options, option = self.get_group_options(group), override.get_value_element_as_str()
            if options and override.value() not in options:
                raise MibenchError(
                    f"There is no {group} {option}.{did_you_mean(option, options)} Choose from "
                    f"{', '.join(options)}. If it is your own, name its folder with --config-dir."
                ) from None

    def _known_keys(self, overrides: Sequence[Override]) -> list[str]:
        """The keys of the files that `overrides` pick."""
        base = self.compose([override for override in overrides if self.is_group(override)])
        return list(leaves(OmegaConf.to_container(base)))

    def _cannot_delete(self, key: str, overrides: Sequence[Override]) -> MibenchError:
        known = self._known_keys(overrides)
        if key in known:
            return MibenchError(f"{key} has no value to delete. Leave out ~{key}.")
        return MibenchError(f"There is no setting {key}.{did_you_mean(key, known)} {_SEE_SETTINGS}")

    def _allow_new_key(self, key: str, overrides: Sequence[Override]) -> list[Override]:
        """`overrides` with ++ before `key`, which Hydra refused; or else the error for a slip."""
        known = self._known_keys(overrides)
        refused = [each for each in overrides if each.get_key_element() == key]
        # A dictionary may bring keys of its own, and no file need list a model's weights or a loss.
        is_open = key == "model.weights" or key.startswith("loss.weights.")
        # A class within the model, such as a backbone, checks its own settings.
        is_open |= key.count(".") > 1 and f"{key.rpartition('.')[0]}._target_" in known
        exists = any(is_within(name, key) for name in known)
        is_dictionary = refused and isinstance(refused[0].value(), dict)
        if (exists and is_dictionary) or (refused and is_open):
            (forced,) = reparse([f"++{as_text(refused[0])}"], self)
            return [forced if override is refused[0] else override for override in overrides]
        group, _, name = key.partition(".")
        if refused and group in GROUPS and name in ("name", "type"):
            value, options = str(refused[0].value()), self.get_group_options(group)
            nearest = get_close_matches(value.lower(), options, n=1) or ["NAME"]
            remedy = f" Did you mean {group}={nearest[0]}? `mibench list` shows each {group}."
        else:
            hint = did_you_mean(key, [*GROUPS, *known])
            if group == "loss" and not hint:
                hint = f" The weight of a loss term is loss.weights.{name}."
            remedy = f"{hint} {_SEE_SETTINGS}"
        raise MibenchError(f"There is no setting {key}.{remedy}") from None


class _Files(ConfigRepository):
    """Reads each file once for all cells of one command, and finds the variants of a family."""

    # Parsing is slow, so the commands of one process share it while a file's bytes are the same.
    parsed: ClassVar[dict[tuple[str, str, str, bytes | str], ConfigResult | None]] = {}

    def __init__(self, search_path: ConfigSearchPath) -> None:
        super().__init__(search_path)
        self.loaded: dict[tuple[str, int], ConfigResult | None] = {}
        self.last_read: dict[str, ConfigResult | None] = {}  # None for a file that is absent

    def __deepcopy__(self, memo: object) -> Self:
        return copy.copy(self)  # Hydra takes a copy for each cell

    def load_config(self, config_path: str) -> ConfigResult | None:
        loaded = copy.deepcopy(self._read(config_path))
        if self._family_in(config_path):
            assert loaded
            del loaded.config["family"]  # like `defaults`, it picks files and is no setting
        if inherited := self._family_variants(config_path):
            loaded = loaded or ConfigResult("main", "", OmegaConf.create(), {"package": "_global_"})
            first = [ConfigDefault(path=path) for path in inherited]
            loaded.defaults_list = [*first, *(loaded.defaults_list or [])]
        return loaded

    def still_gives(self, read: dict[str, ConfigResult | None]) -> bool:
        """Whether none of these files has been edited, added, removed or hidden since."""
        return all(self._read(config_path) is result for config_path, result in read.items())

    def family(self, group: str, option: str) -> list[str]:
        """The names that the option's own file declares, from the widest to the narrowest."""
        return self._family_in(f"{group}/{option}")

    def _family_in(self, config_path: str) -> list[str]:
        loaded = self._read(config_path) if config_path.startswith(("model/", "dataset/")) else None
        if not loaded or loaded.header["package"] != "_global_" or "family" not in loaded.config:
            return []
        family = loaded.config["family"]
        names = list(family) if OmegaConf.is_list(family) else [family]
        if not (names and all(isinstance(name, str) for name in names)):
            raise MibenchError(
                f"The family in {config_path}.yaml is not a name or a list of names. Write it as "
                "in `family: eegnet`, or leave it out."
            )
        return names

    def _family_variants(self, config_path: str) -> list[str]:
        """The files to merge before the variant `config_path`, which need not exist itself."""
        match config_path.split("/"):
            case ["variant", kind, *options] if len(options) == len(_VARIANTS.get(kind, ())) > 0:
                if config_path.endswith(".yaml"):  # as returned below: that one file is meant
                    return []
                choices = zip(_VARIANTS[kind], options, strict=True)
                names = [dict.fromkeys([*self.family(*each), each[1]]) for each in choices]
                paths = ("/".join(["variant", kind, *each]) for each in product(*names))
                return [
                    f"/{path}.yaml" for path in paths if path != config_path and self._read(path)
                ]
        return []

    def _read(self, config_path: str) -> ConfigResult | None:
        config_path = config_path.removesuffix(".yaml")
        key = config_path, len(self.sources)  # hydra.searchpath adds sources
        if key not in self.loaded:
            try:
                self.loaded[key] = self._parse(config_path)
            except UnicodeDecodeError:
                raise MibenchError(f"Cannot read {config_path}.yaml. Save it as UTF-8.") from None
            self._warn_if_hidden(config_path)
        self.last_read[config_path] = self.loaded[key]
        return self.loaded[key]

    def _parse(self, config_path: str) -> ConfigResult | None:
        source = self._find_object_source(config_path, ObjectType.CONFIG)
        if source is None:
            return None
        name = source._normalize_file_name(config_path)
        content: bytes | str
        if source.scheme() == "file":
            content = Path(source.path, name).read_bytes()
        elif source.scheme() == "structured":
            content = repr(ConfigStore.instance()._load(name))
        elif source.provider == "hydra":  # its own files do not change
            content = ""
        else:
            return super().load_config(config_path)
        key = source.provider, source.path, config_path, content
        if key not in self.parsed:
            self.parsed[key] = super().load_config(config_path)
        return self.parsed[key]

    def _warn_if_hidden(self, config_path: str) -> None:
        holders = (each for each in self.sources if each.scheme() == "file")
        folders = [Path(each.path) for each in holders if each.is_config(config_path)]
        for folder in folders[1:]:
            if (folder := folder.resolve()) != (first := folders[0].resolve()):
                log.warning(
                    f"{config_path}.yaml in {folder} is not used, since {first} has a file "
                    "with the same name. Rename it."
                )
