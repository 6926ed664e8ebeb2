"""A method's identity: the code that runs and the settings that it uses."""

from dataclasses import dataclass, field
from pathlib import Path

from mibench._defaults import first_defaults, owner_of
from mibench._identity.model_spec import ModelSpec, specs_of
from mibench._identity.used import WEIGHT, DataInfo, Settings, dotted, used_settings, variants
from mibench._versions import raised
from mibench.code import Code
from mibench.models.build import weight_settings
from mibench.protocols import protocol_class
from mibench.settings import Augment, Config, Ensemble, Method, Predict, Section, targets_in
from mibench.storage import digest

# What every fold runs, beside the classes that its settings name.
MACHINERY = ["mibench.runs.worker.do_job"]
# Runs of format 2 have this name in their digests.
STORED_NAMES = {("protocol subject_independent", 2): "the authors' subject-independent folds"}


@dataclass(frozen=True)
class MethodIdentity:
    settings: Settings  # all that it uses, by dotted key
    code: Code  # the user's modules, and those of mibench that were edited
    recipe: str  # the digest of the settings that are not at their defaults
    corrections: list[str] = field(default_factory=list)

    @property
    def digest(self) -> str:
        return digest([self.recipe, self.code, self.corrections])


def run_key(method: MethodIdentity, seed: int, study: str) -> str:
    """The digest of a run, from its method, its seed and its study's identity."""
    return digest([method.digest, seed, study])


def split_components(config: Config) -> list[str]:
    """The components that decide a fold's sets, by the names of their results versions."""
    return [f"protocol {config.protocol['name']}", "splitting"]


def components_of(config: Config, traits: list[ModelSpec]) -> list[str]:
    """The components that turn prepared trials into a fold's scores."""
    methods = variants(config)
    networks = any(each.network for each in traits)
    used = {
        "rejection": bool(config.preprocess.reject) or config.preprocess.reject_marked,
        "steps": bool(config.preprocess.steps),
        "training": networks,
        "classical fitting": not all(each.network for each in traits),
        "augmentation": any(each.augment != Augment() for each in methods),
        "fine-tuning": any(each.finetune.enabled or weight_settings(each) for each in methods),
        "ensemble": any(each.ensemble != Ensemble() for each in methods),
        "search": bool(config.search),
        "prediction": any(each.predict != Predict() for each in methods),
        "scoring": True,
    }
    used |= {f"loss {each.loss.rule}": networks for each in methods}
    models = [f"model {name}" for each in traits for name in each.built_ins]
    return [*split_components(config), *models, *(name for name in used if used[name])]


def correction_name(component: str, version: int) -> str:
    return STORED_NAMES.get((component, version), f"version {version} of {component}")


def corrections_in(components: list[str]) -> list[str]:
    """A name for each of `components` whose results have changed since the first release."""
    return [correction_name(*each) for each in sorted(raised(components).items())]


def corrections_for(config: Config, cache_dir: Path | None = None) -> list[str]:
    """The changes to this method's results that no setting shows."""
    return corrections_in(components_of(config, specs_of(config, cache_dir)))


def code_targets(config: Method) -> list[str]:
    """Every class that the method's settings name, and the code that trains them."""
    method = config.model_dump(include={*Method.model_fields, "protocol"})
    del method["trainer"]["logger"]
    return [*targets_in(method), *MACHINERY]


def identify(
    config: Config, facts: DataInfo, code: Code, corrections: list[str], cache_dir: Path | None
) -> tuple[MethodIdentity, dict[str, str]]:
    """The identity of `config`'s method on data with `facts`, and what unused settings need."""
    traits = specs_of(config, cache_dir, facts.shape(config.preprocess))
    settings, unused = used_settings(config, traits, facts, cache_dir)
    # Defaults are left out, so that a new setting does not orphan stored folds.
    defaults = _defaults(config, traits[0]) | {k: 1.0 for k in settings if k.startswith(WEIGHT)}
    changed = {key: each for key, each in settings.items() if each != defaults.get(key, ...)}
    return MethodIdentity(settings, code, digest(changed), corrections), unused


def _defaults(config: Config, traits: ModelSpec) -> Settings:
    """The first default of each setting, or today's if the table does not have it yet."""
    model = {"weights": None} | traits.defaults | first_defaults(owner_of(config.model))
    fields = protocol_class(config.protocol).model_fields
    protocol = {name: each.default for name, each in fields.items()}
    sections = Method(model={}).model_dump(mode="json") | first_defaults("Method")
    for name, section in Method.model_fields.items():
        if isinstance(section.default, Section):
            sections[name] |= first_defaults(type(section.default).__name__)
    protocol |= first_defaults(owner_of(config.protocol))
    return dotted(sections | {"model": model, "protocol": protocol})
