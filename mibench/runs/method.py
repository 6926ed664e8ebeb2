"""A method's identity: the code that runs and the settings that act."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mibench.code import Code
from mibench.protocols import PROTOCOLS
from mibench.runs.acting import Facts, Settings, acting_settings, dotted
from mibench.settings import Config, Method
from mibench.storage import digest
from mibench.training.traits import Traits, traits_of

# What every fold runs, beside the classes that its settings name.
MACHINERY = ["mibench.runs.worker.do_job"]


@dataclass(frozen=True)
class MethodIdentity:
    settings: Settings  # all that act, by dotted key
    code: Code  # the user's modules, and those of mibench that were edited
    recipe: str  # the digest of the settings that are not at their defaults
    corrections: list[str] = field(default_factory=list)

    @property
    def digest(self) -> str:
        return digest([self.recipe, self.code, self.corrections])


def corrections_for(config: Config) -> list[str]:
    """The fixes that changed this method's results without changing a setting.

    Add a line with each such fix, so that stored folds are not taken for new ones.
    """
    corrections = []
    if config.protocol["name"] == "subject_independent":
        corrections.append("the authors' subject-independent folds")
    return corrections


def code_targets(config: Method) -> list[str]:
    """Every class that the method's settings name, and the code that trains them."""
    method = config.model_dump(include=set(Method.model_fields))
    del method["trainer"]["logger"]
    return [*_targets(method), *MACHINERY]


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if isinstance(value.get("_target_"), str):
            yield value["_target_"]
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            yield from _targets(each)


def identify(
    config: Config, facts: Facts, code: Code, corrections: list[str], cache_dir: Path | None
) -> tuple[MethodIdentity, dict[str, str]]:
    """The identity of `config`'s method on data with `facts`, and what idle settings need."""
    traits = traits_of(config, cache_dir)
    settings, idle = acting_settings(config, traits, facts)
    # Defaults are left out, so that a new setting does not orphan stored folds.
    defaults = _defaults(config, traits[0])
    changed = {key: each for key, each in settings.items() if each != defaults.get(key, ...)}
    return MethodIdentity(settings, code, digest(changed), corrections), idle


def _defaults(config: Config, traits: Traits) -> Settings:
    fields = PROTOCOLS[config.protocol["name"]].model_fields
    sections = Method(model={"weights": None} | traits.defaults).model_dump(mode="json")
    return dotted(sections | {"protocol": {name: each.default for name, each in fields.items()}})
