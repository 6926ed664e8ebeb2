"""Check the reference results, and then record mibench's code, versions and defaults as released.

With --check, only see whether that record is up to date. docs/development.md explains both.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages
from typing import Any

from pydantic_core import to_jsonable_python

import mibench.models
from mibench import _defaults
from mibench._identity.model_spec import specs_of
from mibench._versions import STEPS
from mibench.code import _modules
from mibench.data.source import Source
from mibench.losses.weighting import RULES
from mibench.models.base import Network
from mibench.models.classical import Classical
from mibench.protocols import PROTOCOLS
from mibench.settings import Method, Section
from mibench.storage import read_json, write_text

SOURCE_MODULES = ["mibench.data.files", "mibench.data.public", "mibench.data.simulated"]


def built_in(base: Any) -> Iterator[Any]:
    """`base` and mibench's subclasses of it."""
    models = walk_packages(mibench.models.__path__, "mibench.models.")
    for name in [*SOURCE_MODULES, *(module.name for module in models)]:
        import_module(name)
    yield base
    for subclass in base.__subclasses__():
        if subclass.__module__.startswith("mibench."):
            yield from built_in(subclass)


def versions() -> dict[str, int]:
    """The results version of every component, as the code states it."""
    classes = {
        f"model {each.__name__}": each for each in (*built_in(Network), *built_in(Classical))
    }
    classes |= {f"dataset {each.__name__}": each for each in built_in(Source)}
    classes |= {f"loss {name}": each for name, each in RULES.items()}
    classes |= {f"protocol {name}": each for name, each in PROTOCOLS.items()}
    return dict(
        sorted((STEPS | {name: version_of(each) for name, each in classes.items()}).items())
    )


def version_of(component: type) -> int:
    """Raising a base class's version raises that of each subclass, even if it states its own."""
    return 1 + sum(vars(each).get("results_version", 1) - 1 for each in component.__mro__)


def current_defaults() -> Iterator[tuple[str, Any]]:
    """Each setting that can change a result, with the default that the code gives it."""
    sections = [type(field.default) for field in Method.model_fields.values()]
    owners: list[Any] = [
        Method,
        *(each for each in sections if issubclass(each, Section)),
        *built_in(Source),
    ]
    for owner, section in ({each.__name__: each for each in owners} | PROTOCOLS).items():
        for name, field in section.model_fields.items():
            if not (field.is_required() or isinstance(field.default, Section)):
                default = field.get_default(call_default_factory=True, validated_data={})
                yield f"{owner}.{name}", to_jsonable_python(default)
    for model in (*built_in(Network), *built_in(Classical)):
        (traits,) = specs_of(Method(model={"_target_": f"{model.__module__}.{model.__name__}"}))
        yield from ((f"{model.__name__}.{name}", each) for name, each in traits.defaults.items())


def extended_defaults() -> dict[str, list[Any]]:
    """The table of defaults, with those appended that it lacks."""
    table = read_json(_defaults.TABLE)
    for key, default in current_defaults():
        if table.get(key, [])[-1:] != [default]:
            table[key] = [*table.get(key, []), default]
    return table


def write_defaults() -> None:
    table = sorted(extended_defaults().items())
    lines = ",\n".join(f' "{key}": {json.dumps(defaults)}' for key, defaults in table)
    write_text(_defaults.TABLE, f"{{\n{lines}\n}}\n")
    _defaults.history.cache_clear()


def check() -> None:
    sealed, modules = _modules.sealed(), _modules.describe_package()["modules"]
    names = modules | sealed["modules"]
    changed = [name for name in names if modules.get(name) != sealed["modules"].get(name)]
    if versions() != sealed["versions"] or extended_defaults() != read_json(_defaults.TABLE):
        changed.append("a results version or a default")
    if changed:
        sys.exit(f"Run `make seal`, because these have changed: {', '.join(changed)}.")


def seal() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/helpers"))
    references = import_module("references")
    with tempfile.TemporaryDirectory() as folder:
        found = references.Measured.of(Path(folder))
    if faults := found.faults(versions()):
        sys.exit("\n".join([*faults, "Nothing was sealed."]))
    found.record(versions())
    write_defaults()
    _modules.seal(versions())


if __name__ == "__main__":
    check() if "--check" in sys.argv else seal()
