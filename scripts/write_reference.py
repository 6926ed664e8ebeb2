"""Write the manual's reference pages of settings, commands and the Python API from the code.

Signatures and docstrings are read from the source text, and argparse does not format the commands,
so the pages are the same for every Python version, terminal and system.
"""

import argparse
import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal, get_args, get_origin

import yaml

import mibench
from mibench import cli
from mibench.commands._browsing import summary_of
from mibench.config.schema import COMPOSING, CONF_DIR, leaves, schema_defaults
from mibench.models.construction import _fact_names, declared_types
from mibench.protocols import Protocol, protocol_class
from mibench.settings import Config, Section, locate

FOLDER = Path(__file__).parents[1] / "docs/reference"
MADE_BY = "*`make docs` writes this page from the code. To change it, edit the {}.*"
REQUIRED = "???"  # as Hydra writes it

SETTINGS_INTRO = """\
Change a setting on the command line, as in `mibench trainer.lr=0.01`. A key that is shown with a
`+` needs that `+`, unless the dataset's YAML file lists it. The recipe, the dataset or the model
can replace the defaults below, and `--origins` shows the values that a command will use.
[Configuration](configuration.md) explains how they are combined, and what `${...}` means."""
# These keys only help to compose a run, so they have no field to hold a docstring.
COMPOSING_KEYS = {
    "sweep": "In an experiment's file: lines of overrides, each of which is expanded as by `-m`.",
    "line_freq": "The frequency of the mains where the data was recorded, in Hz. The `eegsym` "
    "recipe puts its notch filter there. A dataset's file usually sets it.",
}
SEE_ALSO = {
    "preprocess": "[Preprocessing](preprocessing.md)",
    "loss": "[Methods](../background/methods.md)",
    "trainer": "[Training](training.md)",
    "augment": "[Components](components.md)",
    "tracking": "[MLflow](mlflow.md)",
    "launcher": "[Run on a cluster](../guides/cluster.md)",
    "model": "[Methods](../background/methods.md)",
    "dataset": "[Datasets](datasets.md) and [File formats](formats.md)",
    "protocol": "[Protocols](protocols.md)",
    "experiment": "[Reproduce a paper's table](../guides/reproduce.md)",
}

PYTHON_INTRO = """\
The names on this page are the public API. A module whose name starts with an underscore is
private. [Add your own method](../guides/own-method.md) and [Components](components.md) show how
to use the base classes."""
# Under each heading, the import paths to show, each followed by the methods to show.
API = {
    "Studies and decoders": [
        "mibench.run",
        "mibench.load_decoder",
        "mibench.Decoder predict_proba predict stream with_reference",
        "mibench.data.stream.Stream push add_cue restart",
        "mibench.data.stream.Prediction",
        "mibench.Classifier fit predict_proba predict",
        "mibench.MibenchError",
    ],
    "Your own model": [
        "mibench.models.base.Network embed forward losses cross_entropy subject_loss "
        "count_features shared_weight transform calibrate finish",
        "mibench.models.base.Batch unlabelled",
        "mibench.models.build.Shape",
        "mibench.models.adaptation.DomainAdaptation domain_loss",
        "mibench.models.adaptation.reverse_gradient",
        "mibench.models.adaptation.coral_loss",
        "mibench.layers.in_float32",
        "mibench.testing.check_model",
    ],
    "Your own protocol": [
        "mibench.protocols.Protocol folds withhold_trials withhold_subjects describe",
        "mibench.data.trials.Trials",
    ],
    "Your own source of data": [
        "mibench.data.source.Source subjects recordings files class_names",
        "mibench.data.source.Recording",
    ],
    "Preprocessing steps": [
        f"mibench.steps.{name}"
        for name in ("Baseline", "Laplacian", "EOGRegression", "ICA", "ChannelSelection")
    ],
}
WITHOUT_SIGNATURE = ("Stream", "Network")  # users pass nothing to these constructors


def described(text: str | None, name: str) -> str:
    if not text:
        raise ValueError(f"{name} has no description. Give it a docstring, or a help text.")
    return text


def table(header: list[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    if not lines:
        return ""
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines])


# Reading the source


@cache
def module_source(name: str) -> tuple[list[str], ast.Module]:
    text = inspect.getsource(sys.modules[name])
    return text.splitlines(), ast.parse(text)


def definition(thing: Any) -> Any:
    """The syntax tree of a class, function, method or property."""
    thing = getattr(thing, "fget", thing)
    node: Any = module_source(thing.__module__)[1]
    for name in thing.__qualname__.split("."):
        node = next(each for each in node.body if getattr(each, "name", None) == name)
    return node


def docstring(thing: Any) -> tuple[str, dict[str, str]]:
    """The opening text of a numpydoc docstring, and its sections by their titles."""
    node = definition(thing)
    text = described(ast.get_docstring(node), node.name).replace("``", "`")
    opening, *rest = re.split(r"\n\n(\w+)\n-+\n", text)
    return opening, dict(zip(rest[::2], rest[1::2], strict=True))


def entries(section: str) -> Iterator[tuple[str, str, str]]:
    """The names, type and meaning of each entry in a numpydoc section."""
    for head, meaning in re.findall(r"^(\S.*)((?:\n +.*)*)", section, re.MULTILINE):
        names, _, kind = head.partition(" : ")
        yield names, kind, meaning


def field_docstrings(owner: type) -> dict[str, str]:
    """The docstring under each field of a class, and of those that it inherits."""
    found = {}
    for each in reversed(owner.__mro__):
        body = definition(each).body if each.__module__.startswith("mibench.") else []
        for field, after in pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[ast.unparse(field.target)] = ast.literal_eval(after.value)
    return found


# Settings


def spelled(value: Any) -> str:
    """A value as it is written in a YAML file."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {spelled(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelled, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:g}" if isinstance(value, float) else str(value)


def setting(key: str, meaning: str | None, default: Any, annotation: Any = None) -> list[str]:
    meaning = described(meaning, key)
    values = get_args(annotation) if get_origin(annotation) is Literal else ()
    choices = [f"`{value}`" for value in values if value]
    if not all(choice in meaning for choice in choices):
        meaning += f" The choices are {', '.join(choices[:-1])} and {choices[-1]}."
    return [f"`{key}`", meaning, "required" if default == REQUIRED else f"`{spelled(default)}`"]


def settings_table(rows: Iterable[list[str]]) -> str:
    return table(["Key", "Meaning", "Default"], rows)


def fields(
    owner: type[Section], prefix: str, listed: dict[str, Any], without: Iterable[str] = ()
) -> Iterator[list[str]]:
    """The rows of a class's settings. Those that a YAML file has not `listed` need a `+`."""
    meanings = field_docstrings(owner)
    for name in dict.fromkeys([*listed, *owner.model_fields]):
        if (field := owner.model_fields.get(name)) and name not in without:
            key = f"{'' if name in listed else '+'}{prefix}{name}"
            default = listed.get(name, field.get_default(call_default_factory=True))
            yield setting(key, meanings.get(name), default, field.annotation)


def option_files(group: str) -> list[Path]:
    return sorted((CONF_DIR / group).glob("*.yaml"), key=lambda file: file.stem)


def options(group: str) -> dict[str, dict[str, Any]]:
    return {file.stem: yaml.safe_load(file.read_text("utf-8")) for file in option_files(group)}


def section(name: str, text: str) -> Iterator[str]:
    yield f"## `{name}`"
    yield text + (f" See also {SEE_ALSO[name]}." if name in SEE_ALSO else "")
    rows = ([f"`{file.stem}`", summary_of(file)] for file in option_files(name))
    yield table([f"`{name}=`", "Description"], rows)


def also_sets(content: dict[str, Any], group: str) -> str:
    """What an option's file sets outside its own group."""
    chosen = {key: value for each in content.get("defaults", []) for key, value in each.items()}
    others = {key.removeprefix("override /"): value for key, value in chosen.items()}
    others |= leaves({k: v for k, v in content.items() if k not in (group, "defaults", "family")})
    pairs = ", ".join(f"`{key}={spelled(value)}`" for key, value in others.items())
    return pairs and f"It also sets {pairs}."


def models() -> Iterator[str]:
    for name, content in options("model").items():
        listed = content["model"]
        model = locate(listed["_target_"])
        opening, sections = docstring(model)
        meanings = {
            each: meaning
            for names, _, meaning in entries(sections.get("Parameters", ""))
            for each in names.split(", ")
        }
        yield f"### `model={name}`"
        yield opening
        yield f"Its class is `{listed['_target_']}`. {also_sets(content, 'model')}"
        yield settings_table(
            setting(
                f"{'' if key in listed else '+'}model.{key}",
                meanings.get(key),
                listed.get(key, parameter.default),
                declared_types(model).get(key),
            )
            for key, parameter in inspect.signature(model).parameters.items()
            if key not in _fact_names(model)
        )


def datasets() -> Iterator[str]:
    listed = {name: content["dataset"] for name, content in options("dataset").items()}
    public = locate(listed["moabb"]["_target_"])
    general = ["simulated", "files", "moabb"]
    for name in dict.fromkeys([*general, *listed]):
        source = locate(listed[name]["_target_"])
        shown = ["data_dir"] if name in general else public.model_fields
        if rows := list(fields(source, "dataset.", listed[name], shown)):
            yield f"### `dataset={name}`"
            yield docstring(source)[0] if name in general else "Besides those of `moabb`, it has:"
            yield settings_table(rows)


def protocols() -> Iterator[str]:
    common = {name: field.default for name, field in Protocol.model_fields.items()}
    yield "With `protocol=NAME`, every protocol has these settings:"
    yield settings_table(fields(Protocol, "protocol.", common | {"name": "NAME"}))
    for name, content in options("protocol").items():
        protocol = protocol_class(content["protocol"])
        yield f"### `protocol={name}`"
        yield docstring(protocol)[0]
        yield also_sets(content, "protocol")
        yield settings_table(fields(protocol, "protocol.", content["protocol"], common))


def settings_page() -> Iterator[str]:
    defaults, meanings = schema_defaults(), field_docstrings(Config)
    sections = {
        name: type(field.default)
        for name, field in Config.model_fields.items()
        if isinstance(field.default, Section)
    }
    components = {"model": models, "dataset": datasets, "protocol": protocols}
    top_level = [key for key in defaults if key not in (*sections, *components, *COMPOSING)]
    yield from ["# Settings", MADE_BY.format("docstrings"), SETTINGS_INTRO, "## Top-level keys"]
    yield settings_table(
        [setting(key, meanings.get(key), defaults[key]) for key in top_level]
        + [setting(key, COMPOSING_KEYS.get(key), defaults[key]) for key in COMPOSING]
    )
    for name, owner in sections.items():
        yield from section(name, docstring(owner)[0])
        yield settings_table(fields(owner, f"{name}.", defaults[name]))
    yield from section("recipe", "A paper's preprocessing and training. Each model selects one.")
    yield from section("experiment", "A preset, which is usually the sweep of a paper's table.")
    for name, details in components.items():
        yield from section(name, " ".join(meanings[name].split()))
        yield from details()


# Commands


def placeholder(action: argparse.Action) -> str:
    """How the value of an argument is written."""
    name = "{" + ",".join(action.choices) + "}" if action.choices else action.dest.upper()
    forms = {0: "", "?": "[{}]", "*": "[{} ...]", "+": "{} ..."}
    return forms.get(action.nargs, "{}").format(action.metavar or name)


def commands_page() -> Iterator[str]:
    yield from ["# Commands", MADE_BY.format("`--help` texts")]
    yield (
        "Every command prints its part of this page with `--help`. A command that fails prints one "
        "message and exits with status 1. Set `MIBENCH_DEBUG=1` to see the traceback too. "
        "Passwords and tokens in addresses are shown as `***`."
    )
    links = ([f"[`mibench {name}`](#mibench-{name})", text] for name, text in cli.COMMANDS.items())
    yield table(["Command", "Use it to"], [["[`mibench`](#mibench)", "run a study"], *links])
    for name in ["train", *cli.COMMANDS]:
        parser = cli._command(name)[1]
        usage, rows = [parser.prog], []
        for action in sorted(parser._actions, key=lambda action: bool(action.option_strings)):
            if action.dest != "help":
                written = f"{', '.join(action.option_strings)} {placeholder(action)}".strip()
                text = described(action.help, f"{parser.prog} {written}") % vars(action)
                rows.append([f"`{written}`", text])
                if action.required or not action.option_strings:
                    usage.append(written)
        usage += ["[OPTIONS]"] * (len(rows) >= len(usage))
        yield from [f"## `{parser.prog}`", str(parser.description)]
        yield f"```text\n{' '.join(usage)}\n```"
        yield table(["Argument", "Meaning"], rows)
        if parser.epilog:
            examples = parser.epilog.split("\n\n")[0].removeprefix("examples:\n")
            commands = re.sub(r" {3,}.*", "", textwrap.dedent(examples))  # without their remarks
            yield f"Examples:\n\n```sh\n{commands}\n```"


# Python


def signature(function: Any, name: str) -> str:
    node, lines = definition(function), module_source(function.__module__)[0]
    text = textwrap.dedent("\n".join(lines[node.lineno - 1 : node.body[0].lineno - 1]))
    text = re.sub(r"\bself\b,?\s*", "", text.replace(f"def {node.name}", name, 1))
    return f"```python\n{text.removesuffix(':').removesuffix(' -> None')}\n```"


def documentation(thing: Any, name: str) -> Iterator[str]:
    function = vars(thing).get("__init__") if isinstance(thing, type) else thing
    if inspect.isfunction(function) and not is_dataclass(thing) and name not in WITHOUT_SIGNATURE:
        yield signature(function, name)
    opening, sections = docstring(thing)
    yield opening
    if isinstance(thing, type):
        rows = ([f"`{field}`", text] for field, text in field_docstrings(thing).items())
        yield table(["Field", "Meaning"], rows)
    for title, text in sections.items():
        if title == "Examples":
            yield f"```pycon\n{text}\n```"
        else:
            rows = (
                [f"`{names}`" + (kind and f" ({kind})"), described(meaning, f"{name}: {names}")]
                for names, kind, meaning in entries(text)
            )
            yield table([title, "Meaning"], rows)


def python_page() -> Iterator[str]:
    shown = {line.split()[0] for lines in API.values() for line in lines}
    if missing := {f"mibench.{name}" for name in mibench.__all__} - shown:
        raise ValueError(f"Add {', '.join(sorted(missing))} to API in {Path(__file__).name}.")
    yield from ["# Python API", MADE_BY.format("docstrings"), PYTHON_INTRO]
    for heading, lines in API.items():
        yield f"## {heading}"
        for path, *members in map(str.split, lines):
            thing, (module, _, name) = resolve_name(path), path.rpartition(".")
            yield from [f"### `{name}`", f"`from {module} import {name}`"]
            yield from documentation(thing, name)
            for member in members:
                yield f"#### `{name}.{member}`"
                yield from documentation(getattr(thing, member), member)


def pages() -> dict[Path, str]:
    blocks = {"settings": settings_page(), "commands": commands_page(), "python": python_page()}
    return {
        FOLDER / f"{name}.md": "\n\n".join(block.strip() for block in page if block) + "\n"
        for name, page in blocks.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8", newline="\n")
