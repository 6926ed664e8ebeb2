"""The code that a result depends on, as digests that comments and docstrings do not change.

A user's modules always count. One of mibench's counts once it differs from `sealed.json`, which
each release writes: so an edited checkout trains again, and an upgrade does not.
"""

import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path

import mibench
from mibench.code import _modules
from mibench.code._modules import LIBRARIES, Module, closure, is_ours
from mibench.code.live import live_digest
from mibench.errors import MibenchError
from mibench.settings import locate
from mibench.storage import digest

Code = dict[str, str]  # each module's digest

_KNOWN = {"mibench", *LIBRARIES}
_loaded: Code = {}  # what this process runs
_required: set[str] = set()  # the calls of `require_code` that it has met


def load_code(targets: Iterable[str]) -> Code:
    """Make this process run what the files of `targets` and their imports hold, and describe it.

    A target is `module.name`. Edited modules of the user's are imported anew.
    """
    targets = list(targets)
    homes = [target.rpartition(".")[0] for target in targets]
    _refresh(_own(closure(home for home in homes if not is_ours(home))))
    for target in targets:
        if not is_ours(target):
            with suppress(MibenchError):  # told by whoever needs the class
                locate(target)  # as it may extend sys.path, and so show more of its imports
    modules = closure(homes)
    own = _own(modules)
    code = {name: module.digest for name, module in own.items()}
    for name in modules.keys() - own.keys():
        if _is_stale(name, modules[name], mibench.IMPORTED):
            raise MibenchError(
                f"{modules[name].file} was edited after Python read it. Restart Python, so that "
                "the new code runs."
            )
        if modules[name].digest != _modules.sealed()["modules"].get(name):
            code[name] = modules[name].digest
    _loaded.update({name: module.digest for name, module in modules.items()})
    for target in targets:
        home, _, name = target.rpartition(".")
        if home in sys.modules and home not in modules and home.partition(".")[0] not in _KNOWN:
            code[target] = live_digest(home, name)  # it has no file to read
    return dict(sorted(code.items()))


def require_code(targets: list[str], code: Code) -> None:
    """Make sure that this process runs `code`. Once it does, the files may change."""
    if (request := digest([targets, code])) in _required:
        return
    found = load_code(targets)
    # A notebook's class cannot be edited meanwhile, but building it may change what it reads.
    modules = [name for name in found | code if name not in targets]
    if changed := [name for name in modules if found.get(name) != code.get(name)]:
        raise MibenchError(f"{changed[0]} was edited during the run. Start the run again.")
    for target in targets:
        locate(target)
    _required.add(request)


def own_files(targets: Iterable[str]) -> list[Path]:
    """The user's files among those that `targets` depend on."""
    modules = closure(target.rpartition(".")[0] for target in targets if not is_ours(target))
    return [module.file for module in _own(modules).values()]


def _own(modules: dict[str, Module]) -> dict[str, Module]:
    return {name: module for name, module in modules.items() if not is_ours(name)}


def _is_stale(name: str, module: Module, since: float) -> bool:
    """Whether this process may hold other code than the file. It imported none before `since`."""
    if name not in sys.modules:
        return False
    if name in _loaded:
        return _loaded[name] != module.digest
    elsewhere = getattr(sys.modules[name], "__file__", None) != str(module.file)
    return elsewhere or _modules.written_since(module.file, since)


def _refresh(modules: dict[str, Module]) -> None:
    if not modules:
        return
    import psutil

    started = psutil.Process().create_time() - 1  # it is known only to the second
    if any(_is_stale(name, module, started) for name, module in modules.items()):
        # All of them, since one that is unchanged may hold a name of one that changed.
        # Their packages too, which hold them as attributes.
        for parts in (name.split(".") for name in modules):
            for end in range(len(parts)):
                sys.modules.pop(".".join(parts[: end + 1]), None)
        _required.clear()
    for module in modules.values():
        # Python trusts its bytecode after an edit of the same length within the same second.
        bytecode = Path(cache_from_source(str(module.file)))
        if bytecode.exists() and bytecode.stat().st_mtime <= module.file.stat().st_mtime:
            bytecode.unlink(missing_ok=True)
    _loaded.update({name: module.digest for name, module in modules.items()})
