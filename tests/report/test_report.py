"""Tables and the page, from run folders whose scores are written out here."""

import base64
import json
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pandas as pd
import pytest
from reports import Page, composed, store, sweep

from mibench._recipes import compose_papers
from mibench.cli import main
from mibench.config import CONF_DIR
from mibench.report.forms import Row, Table, TableCell, as_csv, as_latex, as_markdown, spread
from mibench.report.papers import as_bibtex, cite_dataset, frozen_settings, known_references
from mibench.report.papers._published import Published, paper_settings, published_score, records
from mibench.report.results import Result, gather
from mibench.runs.store import StoredRun, stored_runs

HOSTILE = r"<script>a</script> $\frac$ 5% & _x_|y"


def grid(output_dir, *cells, overrides="", **options):
    runs = [
        (
            {"loss.beta1": str(beta)},
            store(output_dir, scores, overrides, {"loss.beta1": beta}, **options),
        )
        for beta, scores in enumerate(cells, start=1)
    ]
    return sweep(output_dir, runs)["sweep"]


def test_subjects_are_the_unit_whatever_their_folds(tmp_path):
    folder = store(tmp_path, {"a": [(0.5, 0), (0.7, 0)], "b": [(0.9, 0)]}, n_folds=2)
    table = sweep(tmp_path, [({}, folder)])["sweep"]
    assert table["Accuracy %"][0] == pytest.approx(75)
    assert table["Accuracy % SD"][0] == pytest.approx(30 / 2**0.5)
    assert table["Marks"][0] == "incomplete: 3 of 4 folds"


def test_validation_picks_for_each_subject_and_never_sees_the_test(tmp_path):
    first = {"a": [(0.9, 0.5)], "b": [(0.7, 0.8)]}
    second = {"a": [(0.5, 0.6)], "b": [(0.8, 0.7)]}
    assert grid(tmp_path, first, second)["Accuracy %"].tolist() == pytest.approx([80, 65, 60])
    (markdown,) = tmp_path.glob("sweeps/*/sweep.md")
    assert "| 1 | **80.00 ± 14.14** |" in markdown.read_text("utf-8")


@pytest.mark.parametrize(
    ("overrides", "trials", "picked"),
    [
        ("", lambda fold: range(20), 70),
        ("protocol=kfold", lambda f: range(10 * f, 10 * f + 10), 80),
    ],
)
def test_folds_pool_validation_only_if_they_share_test_trials(tmp_path, overrides, trials, picked):
    first, second = {"a": [(0.6, 0.9), (0.8, 0.5)]}, {"a": [(0.2, 0.5), (1.0, 0.6)]}
    table = grid(tmp_path, first, second, overrides=overrides, n_folds=2, trials=trials)
    assert table["Accuracy %"].iloc[-1] == pytest.approx(picked)


def test_cells_are_compared_on_the_folds_that_all_have(tmp_path):
    table = grid(tmp_path, {"a": [(0.6, 0), (1.0, 0)]}, {"a": [(0.7, 0)]}, n_folds=2)
    assert table["Accuracy %"][:2].tolist() == pytest.approx([60, 70])
    assert set(table["Marks"]) == {"incomplete: 1 of 2 folds"}


def test_seeds_are_averaged_within_a_subject_and_failures_show(tmp_path):
    runs = [
        store(tmp_path, {"a": [(a, 0)], "b": [(b, 0)]}, changes={"seed": seed})
        for seed, (a, b) in enumerate([(0.5, 0.9), (0.7, 0.7)])
    ]
    cells = [({"seed": str(i), "x": "1"}, run) for i, run in enumerate([*runs, "No memory."])]
    table = sweep(tmp_path, [*cells, ({"seed": "0", "x": "2"}, "Too short.")])["sweep"]
    assert table["Accuracy % SD"][0] == pytest.approx(20 / 2**0.5)
    assert table["Marks"].tolist() == ["incomplete: 1 of 3 seeds failed", "failed"]
    (result,) = gather(stored_runs(tmp_path))
    assert result.accuracy.tolist() == pytest.approx([60, 80])


def test_a_sweep_that_failed_throughout_still_has_a_table(tmp_path):
    table = sweep(tmp_path, [({"model": name}, "Broken.") for name in "ab"])["sweep"]
    assert table["Marks"].tolist() == ["failed"] * 2


def test_each_dataset_and_crossed_protocol_gets_a_table(tmp_path):
    cells = [
        ({"dataset": dataset, "protocol": protocol, "model.margin": margin}, "Broken.")
        for dataset in "ab"
        for protocol in ("loso", "kfold")
        for margin in "15"
    ]
    tables = sweep(tmp_path, cells)
    assert sorted(tables) == ["sweep_a_kfold", "sweep_a_loso", "sweep_b_kfold", "sweep_b_loso"]
    assert tables["sweep_a_loso"]["margin"].tolist() == [1, 5]


def methods(tmp_path, **other):
    def scores(lead):
        return {str(s): [(0.5 + lead * s / 100, 0.5)] for s in range(1, 7)}

    cells = [({"model": "csp"}, store(tmp_path, scores(1), "model=csp"))]
    cells += [({"model": "eegnet"}, store(tmp_path, scores(3), "model=eegnet"))]
    cells += [({"model": "wmb"}, store(tmp_path, scores(2), "model=wmb", **other))]
    return sweep(tmp_path, cells)


def test_methods_are_tested_against_the_papers_own_not_the_winner(tmp_path):
    table = methods(tmp_path)["sweep_by_subject"].set_index("Method")
    assert table["p note"]["WMB"] == "reference"
    assert table.loc["CSP", ["p", "p (Holm)"]].tolist() == pytest.approx([2 / 64, 4 / 64])
    assert table["1"]["Chance bound"] == 75  # 15 of 20 has p = 0.021, and 14 has 0.058


@pytest.mark.parametrize(
    "other",
    [
        {"trials": lambda fold: range(2, 22)},
        {"classes": ("right", "left")},
        {"origins": dict.fromkeys("123456", "another recording")},
    ],
)
def test_runs_on_other_test_trials_are_not_paired(tmp_path, other):
    table = methods(tmp_path, **other)["sweep_1_by_subject"]
    assert table["Method"].tolist() == ["CSP", "EEGNet", "Chance bound"]


def test_a_label_leaves_out_only_defaults_and_names_an_ensemble(tmp_path):
    common = {"loss.beta1": 0.1}
    others = [{"loss.beta2": 0.1}, {"loss.beta3": 0.1}, {"model.margin": 5.0}]
    for changes in [{}, {"ensemble.seeds": 2}, *(common | other for other in others)]:
        store(tmp_path, {"1": [(0.7, 0.7)]}, "", changes)
    assert {result.label for result in gather(stored_runs(tmp_path))} == {
        "MIN2Net",
        "MIN2Net ensemble",
        "MIN2Net β1=0.1 β2=0.1",
        "MIN2Net β1=0.1 β3=0.1",
        "MIN2Net β1=0.1 margin=5",
    }


def published(tmp_path, overrides, changes=None, n_subjects=9, **options):
    scores = {str(subject + 1): [(0.7, 0.7)] for subject in range(n_subjects)}
    folder = store(tmp_path, scores, overrides, changes, **options)
    return published_score(Result.of("", [StoredRun(folder)]))


@pytest.mark.parametrize(
    ("changes", "accuracy", "chosen_on_test"),
    [
        ({}, 65.23, True),
        ({"model.latent_dim": "channels", "seed": 3, "trainer.threads": 2}, 65.23, True),
        ({"loss.alpha": 0.5, "finetune.lr": 0.1, "augment.n_segments": 3}, 65.23, True),
        ({"model.latent_dim": 8}, 66.47, True),
        ({"loss.beta2": 0}, 60.76, True),
        ({"loss.beta1": 0.1, "loss.beta3": 0.1, "model.margin": 1}, 63.23, False),
    ],
)
def test_the_papers_experiment_finds_its_figure(tmp_path, changes, accuracy, chosen_on_test):
    figure = published(tmp_path, "dataset=bci_iv_2a", changes)
    assert isinstance(figure, Published)
    assert (figure.accuracy, figure.chosen_on_test) == (accuracy, chosen_on_test)


@pytest.mark.parametrize(
    ("overrides", "options", "reason"),
    [
        ("", {"marks": ["simulated data"]}, "simulated data"),
        ("dataset=bci_iv_2b", {}, "none for this model"),
        ("dataset=bci_iv_2a protocol=kfold", {}, "none for this protocol"),
        ("dataset=bci_iv_2a", {"n_subjects": 3}, "3 of 9 subjects"),
        ("dataset=bci_iv_2a", {"n_folds": 5}, "run incomplete"),
        ("dataset=bci_iv_2a", {"class_counts": [9, 9]}, "18 trials, not 2592"),
        ("dataset=bci_iv_2a", {"changes": {"trainer.max_epochs": 2}}, "other trainer.max_epochs"),
        ("dataset=bci_iv_2a", {"changes": {"preprocess.align": "riemann"}}, "other preprocess.al"),
        ("dataset=bci_iv_2a", {"changes": {"dataset.name": "Cho2017"}}, "other dataset.name"),
        ("dataset=bci_iv_2a", {"changes": {"loss.beta3": 0.5}}, "other "),
        ("dataset=bci_iv_2a", {"changes": {"preprocess.tmax": 3}}, "other preprocess.tmax"),
        ("dataset=bci_iv_2a", {"changes": {"preprocess.channels": ["C3"]}}, "other preprocess.ch"),
        ("dataset=bci_iv_2a", {"changes": {"preprocess.exclude": ["C3"]}}, "other preprocess.ex"),
        ("dataset=bci_iv_2a", {"changes": {"model._target_": "mine.Net"}}, "edited or own code"),
        ("dataset=bci_iv_2a protocol=subject_independent", {}, "run superseded"),
        ("dataset=bci_iv_2b model=cnn_lstm", {}, "the paper's network differs"),
    ],
)
def test_any_other_run_is_told_why_not(tmp_path, overrides, options, reason):
    assert published(tmp_path, overrides, **options).startswith(reason)


def test_the_published_figure_and_the_difference_have_columns_of_their_own(tmp_path):
    folder = store(tmp_path, {str(s): [(0.8, 0)] for s in range(9)}, "dataset=bci_iv_2b model=wmb")
    row = sweep(tmp_path, [({}, folder)])["sweep"].iloc[0]
    columns = ["Accuracy %", "Published accuracy %", "Ours minus published"]
    assert row[columns].tolist() == pytest.approx([80, 90.23, -10.23])
    assert row["Published accuracy % note"] == "chosen on test data"


def test_the_frozen_settings_are_what_conf_gives():
    assert compose_papers() == frozen_settings(), "If that is meant, run scripts/freeze_papers.py"


def test_an_edited_recipe_does_not_pass_for_the_papers(tmp_path, monkeypatch):
    conf = shutil.copytree(CONF_DIR, tmp_path / "conf")
    recipe = conf / "recipe/min2net.yaml"
    recipe.write_text(recipe.read_text().replace("  patience: 20", "  patience: 2"))
    monkeypatch.setattr("mibench.config.loader.CONF_DIR", conf)
    overrides = "dataset=smr_bci model=eegnet"  # no other test composes these
    assert composed(overrides).trainer.patience == 2
    options = {"n_subjects": 14, "class_counts": [1120, 1120]}
    assert published(tmp_path, overrides, **options) == "other trainer.patience"
    assert published(tmp_path, overrides, {"trainer.patience": 20}, **options).accuracy == 67.76


def test_an_edited_built_in_model_does_not_pass_for_the_papers(tmp_path):
    scores = {str(subject): [(0.7, 0.7)] for subject in range(9)}
    run = StoredRun(store(tmp_path, scores, "dataset=bci_iv_2a"))
    assert isinstance(published_score(Result.of("", [run])), Published)
    run.method.code["mibench.models.min2net"] = "edited"
    assert published_score(Result.of("", [run])) == "edited or own code"


def test_every_published_row_names_settings_that_exist():
    rows = {(row["model"], re.sub(r"=\S+", "", row["settings"])): row for row in records("scores")}
    for (_, keys), row in rows.items():
        if keys and row["obstacle"]:  # its settings are not frozen
            composed(f"recipe={row['recipe']} model={row['model']} {row['settings']}")
        elif keys:
            assert set(keys.split()) <= set(paper_settings(row | {"settings": ""}))


def test_names_stay_text_in_every_form():
    rows = [
        Row([TableCell("=1+1"), spread(1, 2, bold=True)]),
        Row([TableCell(f"[{HOSTILE}\n")], ["mark"]),
    ]
    table = Table("t", "50%", ["@name", "b"], rows)
    assert as_csv(table).startswith("'@name,b,b SD,Marks\n'=1+1,1.0,2.0,\n")
    assert r"| \[&lt;script>a&lt;/script> \$\\frac\$ 5% &amp; \_x\_\|y |  | mark |" in as_markdown(
        table
    )
    latex = as_latex(table)
    assert r"\caption{50\%}" in latex
    assert r"\textbf{1.00 $\pm$ 2.00}" in latex
    assert r"\raggedright {[}\textless{}script" in latex
    assert r"\$\textbackslash{}frac\$ 5\% \& \_x\_\textbar{}y\strut} &  & mark \\" in latex


def test_sweep_tables_import_nothing_heavy(tmp_path):
    grid(tmp_path, {"a": [(0.6, 0)]}, {"a": [(0.7, 0)]})
    code = (
        "import sys, pathlib; from mibench.report.tables import write_sweep_tables as write;"
        "write(pathlib.Path(sys.argv[1]));"
        "assert not {'torch', 'matplotlib', 'moabb', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, *tmp_path.glob("sweeps/*")], check=True)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A grid and another model on data with awkward names, an audit, and no decoders."""
    output_dir, cells = tmp_path_factory.mktemp("outputs"), []
    options = {"classes": (HOSTILE, "_b"), "marks": ["aligned on unlabelled test data"]}
    for beta1, beta2 in [(1, 1), (1, 2), (2, 1)]:
        scores = {HOSTILE: [(0.6, beta1 / 4)], "../被验者": [(beta2 / 4, 0.5)]}
        changes = {"loss.beta1": beta1, "loss.beta2": beta2}
        varied = {key: str(value) for key, value in changes.items()}
        cells.append((varied, store(output_dir, scores, "", changes, **options)))
    sweep(output_dir, [*cells, ({"loss.beta1": "2", "loss.beta2": "2"}, HOSTILE)], f"../{HOSTILE}")
    control = {"name": "gaze", "description": HOSTILE, "accuracy": 0.8, "p": 1e-4, "flagged": True}
    audit = {"format": 1, "verdict": "The eyes would do.", "flagged": True, "accuracy": 0.425}
    audit["controls"] = [
        control | {"not_run": None},
        control | {"accuracy": None, "p": None, "flagged": False, "not_run": "no EOG"},
    ]
    audit["removals"] = [{"kind": "band", "name": "mu", "loss": 0.125, "not_run": None}]
    other = store(output_dir, scores, "model=csp", **options)
    (other / "audit.json").write_text(json.dumps(audit))
    assert main(["report", str(output_dir), "--run", "csp"]) == 0
    return output_dir / "report"


def test_the_page_is_self_contained_and_names_are_text(report):
    page = Page(report / "index.html")
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert HOSTILE in page.text
    assert all(source.startswith("data:image/svg+xml") for source in page.attributes("src"))
    links = [link for link in page.attributes("href") if not link.startswith("#")]
    assert all(re.fullmatch(r"(tables/|figures/|methods/)?[a-z0-9_]+\.\w+", link) for link in links)
    assert {report / link for link in links} == {*report.glob("*/*"), report / "references.bib"}


def test_marks_are_in_every_table_and_figure(report):
    texts = [file.read_text("utf-8") for file in report.glob("tables/*")]
    for source in Page(report / "index.html").attributes("src"):
        svg = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert not [node for node in svg.iter() if node.tag.endswith("script")]
        texts.append(" ".join(" ".join(svg.itertext()).split()))
    assert len(texts) > 20
    assert all("aligned on unlabelled test data" in text for text in texts)


def test_a_grid_meets_other_methods_as_its_honest_pick(report):
    table = pd.read_csv(report / "tables/study_1_by_subject.csv")
    assert table["Method"].tolist() == ["CSP", "MIN2Net (β1 β2 by validation)", "Chance bound"]


def test_the_page_shows_the_audit_and_why_figures_are_missing(report):
    text = Page(report / "index.html").text
    for expected in ("The eyes would do.", "not run: no EOG", "12.50", "No figure of the t-SNE."):
        assert expected in text


def test_a_new_report_removes_only_its_own_old_files(report, tmp_path):
    folder = shutil.copytree(report, tmp_path / "report")
    (folder / "tables/mine.csv").touch()
    store(tmp_path, {"a": [(0.5, 0.5)]})
    assert main(["report", str(tmp_path), "--details", "0"]) == 0
    left = {file.stem for file in folder.glob("*/*")}
    assert left == {"mine", "all_runs", "study_1", "study_1_by_subject"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--run", "cps"], "Did you mean csp?"),
        (["--reference", "nobody"], "No run is called nobody."),
        (["--metric", "kapa"], "Did you mean kappa?"),
        (["--only", "csp,cps"], "No run is called cps."),
        (["--only", "csp", "--exclude", "CSP"], "leave no run"),
        (["--details", "-1"], "Give 0 or more."),
    ],
)
def test_bad_options_are_refused(report, capsys, arguments, message):
    assert main(["report", str(report.parent), *arguments]) == 1
    assert message in capsys.readouterr().err


needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("bibtex")), reason="no LaTeX"
)


def compiled(folder, *programs):
    """The log of the last pdfLaTeX run on `report.tex`."""
    for program in programs:
        options = ["-halt-on-error", "-interaction=nonstopmode"] if program == "pdflatex" else []
        done = subprocess.run([program, *options, "report"], cwd=folder, capture_output=True)
        assert done.returncode == 0, done.stdout.decode(errors="replace")[-2000:]
    return (folder / "report.log").read_text(errors="replace")


@needs_latex
def test_the_whole_report_compiles_with_its_labels_and_citations(report, tmp_path):
    folder = shutil.copytree(report, tmp_path / "report")
    log = compiled(folder, "pdflatex", "bibtex", "pdflatex", "pdflatex")
    assert not re.search("undefined|multiply defined|Float too large", log)
    labels = set(re.findall(r"\\newlabel\{(.+?)\}", (folder / "report.aux").read_text("utf-8")))
    tables = {f"tab:{file.stem}" for file in folder.glob("tables/*.tex")}
    assert labels == tables | {f"fig:{file.stem}" for file in folder.glob("figures/*.pdf")}


@needs_latex
def test_any_text_a_long_table_and_every_reference_compile(tmp_path):
    text = "".join(map(chr, [*range(1, 0x250), *range(0x391, 0x3CA), 0x416, 0x88AB, 0x1F600]))
    rows = [
        Row([TableCell(text[start : start + 7]), spread(-1, 2)]) for start in range(0, len(text), 7)
    ]
    Table("t", "é被β", ["a", "b"], rows).write(tmp_path)
    own = cite_dataset({"citation": f"{HOSTILE} }}{{{{ Ærø, doi:10.1234/a_b"})
    (tmp_path / "all.bib").write_text(as_bibtex([*known_references().values(), *own]), "utf-8")
    (tmp_path / "report.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{t}"
        r"\nocite{*}\bibliographystyle{plain}\bibliography{all}\end{document}"
    )
    assert "Float too large" not in compiled(tmp_path, "pdflatex", "bibtex", "pdflatex")
    assert (tmp_path / "report.bbl").read_text("utf-8").count("bibitem") == len(
        known_references()
    ) + 1


def test_an_empty_folder_is_refused(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 1
    assert "Run a study first" in capsys.readouterr().err


def test_many_subjects_become_rows_and_keep_their_marks(tmp_path):
    scores = {f"S{subject}": [(0.6, 0.5)] for subject in range(20)}
    cells = [({"model": "csp"}, store(tmp_path, scores, "model=csp", marks=["aligned"]))]
    cells += [({"model": "wmb"}, store(tmp_path, scores, "model=wmb"))]
    table = sweep(tmp_path, cells)["sweep_by_subject"].set_index("Subject")
    assert table.loc[["S19", "Mean", "p"], "CSP [aligned]"].tolist() == pytest.approx([60, 60, 1])
