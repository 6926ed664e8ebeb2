"""Every example in a help text or message can be pasted into zsh.

Without quotes, zsh takes brackets, parentheses, `*` and `?` for a pattern of file names and stops.
It also expands braces.
"""

import ast
import re
import shlex
import shutil
import subprocess

import pytest
from studies import ROOT

from mibench import cli
from mibench.settings import Config

VALUE = "VALUE"  # stands for whatever an f-string fills in
KEYS = "|".join([*Config.model_fields, "experiment", "recipe", "sweep", VALUE])
# An override or an extra that starts a word, and so has no quote before it.
START = r"(?<![^\s(`])"
SPECIAL = r"(?:[\[*]|\?\w|\w\(|\{(?!\w+\}))"  # but not a {field} of str.format
OVERRIDE = rf"{START}\+*(?:{KEYS})(?:\.[\w.]+)?=[\w./,:-]*{SPECIAL}"
UNQUOTED = re.compile(rf"{OVERRIDE}\S*|{START}mibench\[\S*")


def texts(node):
    """The strings in a module with their lines, except docstrings."""
    if isinstance(node, ast.JoinedStr):
        parts = [part.value if isinstance(part, ast.Constant) else VALUE for part in node.values]
        yield node.lineno, "".join(parts)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def unquoted(code):
    """A string of overrides alone is for the program, and no shell sees it."""
    sentences = [
        (line, text)
        for line, text in texts(ast.parse(code))
        if " " in text and not all("=" in word for word in text.split())
    ]
    return [(line, found) for line, text in sentences for found in UNQUOTED.findall(text)]


@pytest.mark.parametrize(
    "example",
    ["subjects=[1]", "+dataset.events={{a:1}}", "seed=range(3)", "{key}=[{a}]", "mibench[onnx]"],
)
def test_the_search_tells_quoted_examples_from_others(example):
    assert unquoted(f'raise Error("Use " f"{example}.")')
    assert not unquoted(f'raise Error("Use " f"\'{example}\'.")')


def test_every_example_in_a_message_is_quoted():
    faults = [
        f"{file.relative_to(ROOT)}:{line}: {found}"
        for file in sorted((ROOT / "mibench").rglob("*.py"))
        for line, found in unquoted(file.read_text("utf-8"))
    ]
    assert not faults, "Put these in single quotes:\n" + "\n".join(faults)


def as_zsh_passes(words, folder):
    if not shutil.which("zsh"):
        pytest.skip("zsh is not installed")
    command = ["zsh", "-f", "-c", f"print -rl -- {words}"]
    return subprocess.check_output(command, cwd=folder, text=True).splitlines()


def test_zsh_passes_the_examples_of_the_help_on_unchanged(tmp_path):
    examples = re.findall(r"^  (mibench\b.*?)(?:  |$)", cli.EPILOG, re.MULTILINE)
    assert len(examples) > 5
    for example in examples:
        assert as_zsh_passes(example, tmp_path) == shlex.split(example)


def test_zsh_passes_a_remedy_that_repeats_the_users_override(command, tmp_path):
    remedy = re.search(r"with (-m .*)\.", command("seed=range(3)")[2])[1]
    assert as_zsh_passes(remedy, tmp_path) == ["-m", "seed=range(3)"]
