"""The generated pages of the manual say what the code says."""

import re

import pytest
from studies import ROOT

from mibench.cli import COMMANDS, main
from mibench.config import load_config
from mibench.config.schema import leaves
from mibench.settings import Trainer


@pytest.fixture
def writer(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import write_reference

    return write_reference


def page(name):
    return (ROOT / "docs/reference" / name).read_text("utf-8")


def test_the_committed_pages_are_current(writer, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    for path, text in writer.pages().items():
        assert page(path.name) == text, f"{path.name} is out of date. Run `make docs`."


def test_a_setting_without_a_description_is_refused(writer, monkeypatch):
    monkeypatch.setitem(Trainer.model_fields, "warmup", Trainer.model_fields["lr"])
    with pytest.raises(ValueError, match=r"trainer\.warmup has no description"):
        writer.pages()


def test_every_key_of_a_run_is_listed():
    keys = leaves(load_config().model_dump(exclude={"names", "pretrain"}))
    text = page("settings.md")
    assert [key for key in keys if f"`{key}`" not in text and "_target_" not in key] == []


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_every_option_of_a_help_text_is_listed(name, capsys):
    with pytest.raises(SystemExit):
        main([*name.split(), "--help"])
    options = set(re.findall(r"^  (?:-\w+.*?, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    heading = f"## `mibench {name}".strip() + "`"
    section = page("commands.md").partition(heading)[2].partition("\n## ")[0]
    assert section and {option for option in options if option not in section} == {"--help"}
