"""`mibench new`: a copy of one of the examples, under the user's own name."""

import keyword
import re
import shlex
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path

from mibench.errors import MibenchError
from mibench.storage import write_text

# The wheel carries examples/ inside the package; a checkout has it beside it.
EXAMPLES = next(
    folder / "examples"
    for folder in Path(__file__).resolve().parents[1:3]
    if (folder / "examples").is_dir()
)
_MIBENCH = "mibench --config-dir {folder}"
# For each folder of `EXAMPLES`, the commands that run it.
COMMANDS = {
    "model": [f"{_MIBENCH} model={{name}} trainer.max_epochs=20 'folds=[0]'"],
    "loss": [
        f"{_MIBENCH} -m model={{name}} protocol=loso trainer.max_epochs=5 "
        "loss.weights.subject=0,0.5"
    ],
    "pipeline": [f"{_MIBENCH} model={{name}}"],
    "step": [f"{_MIBENCH} model=csp +step={{name}}"],
    "augmentation": [f"{_MIBENCH} model=csp +augmentation={{name}}"],
    "protocol": [f"{_MIBENCH} model=csp protocol={{name}}"],
    "reader": [
        "python {folder}/{name}.py",
        f"{_MIBENCH} model=csp dataset={{name}} dataset.path={{folder}}",
    ],
}


def add_new_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("kind", choices=list(COMMANDS), help="the kind of component")
    parser.add_argument("name", help="the name of its files, such as band_power")
    parser.add_argument(
        "--config-dir",
        default="mine",
        type=Path,
        metavar="DIR",
        help="the folder to write to (default: mine)",
    )


def run_new(arguments: Namespace) -> None:
    kind, name, folder = arguments.kind, arguments.name, arguments.config_dir.expanduser()
    example, own_name = EXAMPLES / kind, f"my_{kind}"
    files = {
        folder / str(file.relative_to(example)).replace(own_name, name): file.read_text("utf-8")
        for file in sorted([*example.glob("*.py"), *example.glob("*/*.yaml")])
    }
    _check(name, folder, list(files))
    for file, text in files.items():
        write_text(file, text.replace(own_name, name).replace(_class(own_name), _class(name)))
        print(f"Wrote {file}")
    print("Run it with:")
    for command in COMMANDS[kind]:
        # Whole words are quoted, since PowerShell does not join 'my folder'/name.py.
        words = (word.format(folder=folder.as_posix(), name=name) for word in shlex.split(command))
        print(f"  {shlex.join(words)}")


def _class(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in name.split("_"))


def _check(name: str, folder: Path, files: list[Path]) -> None:
    from mibench.config import CONF_DIR

    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or keyword.iskeyword(name):
        raise MibenchError(
            f"{name} cannot name a Python module. Use letters, digits and underscores, as in "
            "band_power."
        )
    if existing := [file for file in files if file.exists()]:
        raise MibenchError(f"{existing[0]} exists, and nothing was written. Choose another name.")
    if find_spec(name) or any((CONF_DIR / file.relative_to(folder)).exists() for file in files):
        raise MibenchError(f"A library or mibench already has a {name}. Choose another name.")
