"""The commands of the README and the tutorial work, and the manual's others can be pasted."""

import re
import shlex
from urllib.request import urlopen

import pytest
from studies import ROOT, start, write_subject

from mibench.config import CONF_DIR

PUBLIC = {file.stem for file in (CONF_DIR / "dataset").glob("*.yaml")} - {"files", "simulated"}
SHORT = ["trainer.max_epochs=1", "test_subjects=[1]", "folds=[0]"]


def blocks(page):
    """Each block of shell commands, with the output that the page shows below it."""
    found = re.findall(
        r"```sh\n(.*?)```\n(?:(?:(?!```).)*```text\n(.*?)```)?", page.read_text("utf-8"), re.S
    )
    return [(block.replace("\\\n", "").splitlines(), shown) for block, shown in found]


def commands(page):
    for lines, shown in blocks(page):
        yield from ((shlex.split(line, comments=True), shown) for line in lines)


def serves_the_runs():
    with start("ui", "--port", "0") as process:
        try:
            return urlopen(process.stdout.readline().split()[-1]).status == 200
        finally:
            process.kill()


def without_figures(line):
    return re.sub(r"[\d.]+|\s+", " ", line).split()


def test_the_tutorial_prints_what_it_shows(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    for (program, *words), shown in commands(ROOT / "docs/tutorial.md"):
        assert program == "mibench" and shown
        if words == ["ui"]:
            assert serves_the_runs()
            continue
        # Networks train for one epoch, and the report leaves out the figures of single runs.
        short = [re.sub(r"max_epochs=\d+", "max_epochs=1", word) for word in words]
        status, out, err = command(*short, *["--details", "0"] * (words[0] == "report"))
        assert status == 0, err
        form = str.split if short == words else without_figures
        printed = list(map(form, (out + err).splitlines()))
        for line in shown.splitlines():
            if not re.search("outputs|in detail|pick", line):  # paths, and what training decides
                assert form(line) in printed
    assert "Power" in (tmp_path / "outputs/report/index.html").read_text("utf-8")


def test_the_readmes_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_subject(tmp_path / "my_study", 1)
    main_job = re.search(r"/mibench (.*) \$\(ARGS\)", (ROOT / "Makefile").read_text("utf-8"))[1]
    for (program, *words), _ in commands(ROOT / "README.md"):
        if program == "make":
            assert words in (["run"], ["test"])  # the second runs this test
            words = [*main_job.split(), "n_jobs=1"] if words == ["run"] else None
        if words == ["ui"]:
            continue  # the tutorial's test has run it
        if words and {word.removeprefix("dataset=") for word in words} & PUBLIC:
            words += ["--cfg", "job"]  # it would download, so only its settings are checked
        elif words == ["report"]:
            words += ["--details", "0"]
        elif words:
            words += SHORT
        if words:
            status, _, err = command(*words)
            assert status == 0, err


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/**/*.md"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_manuals_commands_are_quoted_for_zsh(page):
    lines = [line for block, _ in blocks(page) for line in block]
    lines += re.findall(r"`((?:mibench|pip) [^`]*)`", page.read_text("utf-8"))
    for line in lines:
        bare = re.sub(r"""'[^']*'|"[^"]*"|(^|\s)#.*""", "", line)
        if bare.startswith(("mibench", "pip")) and "OPTIONS" not in bare:
            assert not re.search(r"\S[\[(*?]|=\S*\{", bare), line  # file names may use braces


def test_the_readmes_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert len(links) > 10 and [link for link in links if not (ROOT / link).exists()] == []
