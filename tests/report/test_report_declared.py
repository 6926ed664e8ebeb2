"""The report takes a model's facts and a run's recipe from the run's folder."""

import shutil
from dataclasses import asdict

import pytest
from reports import ONE, Page, led_by, report, store, text_of  # noqa: F401
from studies import tiny

from mibench._identity.model_spec import ModelSpec
from mibench.config import CONF_DIR
from mibench.report.results import gather
from mibench.runs.store import StoredRun


def declaring(output_dir, scores=ONE, **facts):
    spec = ModelSpec(**{"losses": ["classification"]} | facts)
    changes = {"model._target_": "lab.nets.Mine"}
    return store(output_dir, scores, "model=eegnet", changes, models=[asdict(spec)])


def test_a_models_title_rank_and_citations_reach_the_report(tmp_path, report):  # noqa: F811
    entry = "@article{doe2030,\n  title = {Deep & wide},\n}"
    namesake = "@misc{ang2008, title = {Another paper}}"
    citations = ["lawhern2018", entry, "Roe, 100% nets", namesake]
    declaring(tmp_path, led_by(1), title="MyNet", citations=citations, reference_rank=2)
    store(tmp_path, led_by(2), "model=min2net")
    assert report()["study_1_paired"]["Against"].tolist() == ["MIN2Net"]
    paragraph = (tmp_path / "report/methods/study_1.md").read_text("utf-8")
    bibtex = (tmp_path / "report/references.bib").read_text("utf-8")
    assert "MyNet" in paragraph and "@lawhern2018; @doe2030; @model_" in paragraph
    assert entry in bibtex and r"Roe, 100\% nets" in bibtex and "{lawhern2018," in bibtex
    assert "Another paper" in bibtex and "{ang2008," not in bibtex


def test_a_class_without_a_title_does_not_pass_for_the_model_that_it_replaces(tmp_path):
    assert gather([StoredRun(declaring(tmp_path))])[0].label == "Mine"


@pytest.mark.parametrize(
    ("losses", "expected"),
    [
        (["classification"], []),
        (["focal"], ["The loss weight was 1 (focal)"]),
        (
            ["classification", "domain"],
            ["The loss weights were 1 (classification) and 1 (domain)"],
        ),
    ],
)
def test_the_paragraph_names_exactly_the_declared_losses(tmp_path, losses, expected):
    sentences = text_of(gather([StoredRun(declaring(tmp_path, losses=losses))])).split(". ")
    assert [each for each in sentences if "loss weight" in each] == expected


def test_a_run_keeps_its_recipe_and_one_without_gets_todays(command, tmp_path, monkeypatch, report):  # noqa: F811
    arguments = tiny(tmp_path, "model=csp", "preprocess.order=3", "subjects=[1]", "folds=[0]")
    assert "preprocess.order=3" in command(*arguments)[1]
    conf = shutil.copytree(CONF_DIR, tmp_path / "conf")
    with (conf / "model/csp.yaml").open("a") as file:
        file.write("augment:\n  mirror: 0.5\n")
    monkeypatch.setattr("mibench.config.loader.CONF_DIR", conf)

    def departures():
        report()
        return (tmp_path / "report/methods/study_1.md").read_text("utf-8")

    assert "preprocess.order=3" in departures() and "augment.mirror" not in departures()
    (file,) = tmp_path.glob("runs/*/recipe.json")
    file.unlink()
    assert "augment.mirror=0" in departures()


def test_superseded_runs_come_last_and_get_details_only_on_request(tmp_path, report):  # noqa: F811
    old = store(tmp_path, led_by(5), "model=csp", trials=lambda fold: range(10))
    old = old.rename(old.with_name("a_first"))
    (old / "superseded.json").write_text('{"reason": "the data have changed"}')
    new = store(tmp_path, led_by(1), "model=csp", origins=dict.fromkeys(led_by(1), "corrected"))
    assert "superseded" not in str(report("--details", "4")["study_1_by_subject"]["Marks"][0])
    text = Page(tmp_path / "report/index.html").text
    assert text.index("(n=6)\n") < text.index("(n=6), all runs superseded")
    assert f"Folder: runs/{new.name}" in text and "Folder: runs/a_first" not in text
    report("--run", "a_first")
    text = Page(tmp_path / "report/index.html").text
    assert "Folder: runs/a_first" in text and "subject_dependent, superseded" in text
