"""What makes a report fit for a paper: names, options, statistics, methods and commands."""

import math
import re
import shlex

import pandas as pd
import pytest
import yaml
from reports import ONE, Page, led_by, report, store, sweep  # noqa: F401

from mibench._identity.model_spec import specs_of
from mibench.cli import main
from mibench.config import CONF_DIR, load_configs
from mibench.report.figures import scores as figures
from mibench.report.figures.style import Palette
from mibench.report.forms import interval, number
from mibench.report.methods import methods_paragraph
from mibench.report.methods._commands import Repeater
from mibench.report.papers import DATASETS, cite_dataset, known_references
from mibench.report.recipes import flat_settings
from mibench.report.results import gather
from mibench.report.sweeps import ShownRuns
from mibench.report.tables import overview_table
from mibench.report.tables._runs import search_tables
from mibench.runs.scores import ACCURACY, KAPPA
from mibench.runs.store import stored_runs
from mibench.settings import Method
from mibench.storage import digest


def labels(output_dir):
    return {result.label for result in ShownRuns.read(output_dir).results}


def test_methods_go_by_their_papers_names_or_their_own(tmp_path):
    store(tmp_path, ONE, "model=csp", {"ensemble.seeds": 3})  # idle
    store(tmp_path, ONE, "model=eegnet", {"name": "Ours"})
    store(tmp_path, ONE, "model=eegnet", {"model._target_": "mine.Net"})
    named = [store(tmp_path, ONE, f"model={each}", {"name": "Trial"}) for each in ("wmb", "sccnet")]
    sweep(tmp_path, [({"model": str(i)}, run) for i, run in enumerate(named)], name="Trial")
    assert labels(tmp_path) == {"CSP", "Ours", "Net", "WMB", "SCCNet"}


def test_every_model_and_dataset_has_a_name_and_a_checked_reference():
    def group(name):
        files = (CONF_DIR / name).glob("*.yaml")
        return {file.stem: yaml.safe_load(file.read_text("utf-8"))[name] for file in files}

    specs = {name: specs_of(Method(model=model))[0] for name, model in group("model").items()}
    del specs["sklearn"]  # its steps give its title, and its file any references
    datasets = group("dataset")
    assert all(spec.title for spec in specs.values())
    cited = {key for spec in specs.values() for key in spec.citations}
    assert {key for key in cited if not key.startswith("@")} <= set(known_references())
    uncited = {name for name, spec in specs.items() if not spec.citations}
    assert uncited == {"braindecode", "cnn_lstm", "resnet"}
    assert set(datasets) - set(DATASETS) == {"files", "moabb", "simulated"}
    for name in DATASETS:
        found = cite_dataset(datasets[name])
        assert len(found) == datasets[name]["citation"].count("doi:")
        assert set(found) <= set(known_references().values())


def test_sweeps_are_headed_by_what_they_vary(tmp_path):
    def vary(key, name=None, **fixed):
        changes = [{key: value} | fixed for value in (0.1, 2)]
        cells = [({key: str(each[key])}, store(tmp_path, ONE, "", each)) for each in changes]
        sweep(tmp_path, cells, name=name)

    vary("loss.beta1")
    vary("loss.beta1", **{"trainer.max_epochs": 3})
    vary("model.margin", "Margins")
    assert {block.title for block in ShownRuns.read(tmp_path).blocks} == {
        "MIN2Net by β1 (0.1, 2): simulated, subject_dependent",
        "MIN2Net by β1 (0.1, 2): simulated, subject_dependent, trainer.max_epochs=3",
        "Margins. MIN2Net by margin (0.1, 2): simulated, subject_dependent",
    }


def test_a_narrowed_sweep_names_what_is_left_and_keeps_its_own_name(tmp_path):
    pair = [({"model": m}, store(tmp_path, ONE, f"model={m}")) for m in ("csp", "eegnet")]
    sweep(tmp_path, pair, name="CSP and EEGNet")
    (block,) = ShownRuns.read(tmp_path).narrowed([], ["csp"]).blocks
    assert block.title == (
        "CSP and EEGNet. EEGNet: simulated, subject_dependent (1 of 2 rows left out)"
    )


def test_the_metric_is_what_is_tabled_and_tested(tmp_path, report):  # noqa: F811
    store(tmp_path, led_by(1), "model=csp", columns=lambda s, f: {"kappa": 0.5 + int(s) / 50})
    store(tmp_path, led_by(3), "model=eegnet", columns=lambda s, f: {"kappa": 0.5})
    tables = report("--metric", "kappa", "--reference", "csp")
    assert tables["study_1_by_subject"].set_index("Method")["6"].to_dict() == pytest.approx(
        {"CSP": 0.62, "EEGNet": 0.5}
    )
    paired = tables["study_1_paired"].iloc[0]
    assert (paired["Difference"], paired["Wins"]) == pytest.approx((0.07, 6))


def test_an_undefined_metric_is_refused(tmp_path, capsys):
    store(tmp_path, ONE, columns=lambda s, f: {"auc": None})
    assert main(["report", str(tmp_path), "--metric", "auc"]) == 1
    assert "undefined for subject 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("--only eegnet,CSP", {"CSP", "EEGNet"}),
        ("--exclude min2net", {"CSP", "EEGNet"}),
        ("--only Pair --exclude csp", {"EEGNet"}),
        ("--only loso --only csp", {"CSP", "MIN2Net"}),
    ],
)
def test_only_and_exclude_choose_the_runs_and_say_so(tmp_path, report, options, shown):  # noqa: F811
    pair = [({"model": m}, store(tmp_path, led_by(1), f"model={m}")) for m in ("csp", "eegnet")]
    sweep(tmp_path, pair, name="Pair")
    store(tmp_path, led_by(2), "protocol=loso")
    assert set(report(*options.split())["all_runs"]["Method"]) == shown
    text = Page(tmp_path / "report/index.html").text
    assert f"{3 - len(shown)} more left out" in text
    assert {name for name in ("CSP", "EEGNet", "MIN2Net") if name in text} == shown


def test_a_superseded_run_is_listed_but_neither_tested_nor_the_reference(tmp_path, report, capsys):  # noqa: F811
    old = store(tmp_path, led_by(5), "model=min2net")
    (old / "superseded.json").write_text('{"reason": "the data have changed"}')
    store(tmp_path, led_by(1), "model=csp")
    store(tmp_path, led_by(2), "model=eegnet")
    table = report()["study_1_by_subject"].set_index("Method")
    assert table.loc["MIN2Net", ["p note", "Marks"]].tolist() == [
        "not tested",
        "superseded: the data have changed",
    ]
    assert table["p (Holm)"].dropna().tolist() == pytest.approx([2 / 64])
    assert main(["report", str(tmp_path), "--reference", "min2net"]) == 1
    assert "is superseded" in capsys.readouterr().err


def test_an_idle_setting_makes_no_further_comparison(tmp_path):
    cells = [
        ({"model": m, "trainer.lr": str(lr)}, store(tmp_path, led_by(lead), f"model={m}", changes))
        for m, lr, lead in [("eegnet", 0.1, 2), ("csp", 0.1, 1), ("csp", 0.2, 1)]
        for changes in [{"trainer.lr": lr}]
    ]
    table = sweep(tmp_path, cells)["sweep_by_subject"]
    assert table["p (Holm)"].dropna().tolist() == pytest.approx([2 / 64])


def test_tables_say_what_differs(tmp_path):
    cells = [({"model": "sccnet"}, store(tmp_path, led_by(1), "model=sccnet"))]
    cells += [({"model": "eegnet"}, store(tmp_path, led_by(2), "model=eegnet", {"trainer.lr": 1}))]
    table = sweep(tmp_path, cells)["sweep"]
    assert [text.split(",")[0] for text in table["Input"][:2]] == ["0.5-100 Hz", "8-30 Hz"]
    assert table["Departures from its recipe"][1] == "trainer.lr=1"
    assert set(table["Marks"]) == {"different inputs"}
    assert not [column for column in table if "Published" in column]
    for file in tmp_path.glob("sweeps/*/*.tex"):
        assert "preprocess.band={[}8,30{]}" in file.read_text("utf-8")
        assert "trainer.lr=1" in file.read_text("utf-8")


def test_no_zero_has_a_sign_and_no_interval_passes_the_possible(tmp_path):
    assert [number(x, "+.2f").text for x in (-0.004, 0.004, -0.006)] == ["0.00", "0.00", "-0.01"]
    assert interval(-0.001, 1).text == "0.00 to 1.00"
    store(tmp_path, {"1": [(1, 1)], "2": [(0.95, 1)]})
    table = overview_table(gather(stored_runs(tmp_path)))
    cell = table.rows[0].cells[table.header.index("95 % CI")]
    assert cell.text == "65.73 to 100.00"  # 97.5 ± 12.706 x 2.5
    assert KAPPA.interval([-0.9, 0.9]) == (-1, 1)
    assert all(map(math.isnan, ACCURACY.interval([50])))


def test_a_method_keeps_its_colour_from_figure_to_figure(tmp_path):
    for overrides in ("model=csp", "model=eegnet", "model=eegnet protocol=loso"):
        store(tmp_path, led_by(1), overrides)
    found = {(r.label, r.name("protocol")[0]): r for r in gather(stored_runs(tmp_path))}
    palette = Palette()
    both = figures.per_subject([found["CSP", "s"], found["EEGNet", "s"]], palette=palette)
    alone = figures.summary([found["EEGNet", "l"]], palette=palette)
    csp, eegnet = (line.get_color() for line in both.figure.axes[0].lines)
    assert alone.figure.axes[0].lines[0].get_color() == eegnet != csp


def test_a_grids_paragraph_names_its_values_and_the_test_part(tmp_path, report):  # noqa: F811
    cells = [
        ({"loss.beta1": str(b)}, store(tmp_path, ONE, "dataset=bci_iv_2a", {"loss.beta1": b}))
        for b in (0.1, 2)
    ]
    sweep(tmp_path, cells)
    report()
    (file,) = tmp_path.glob("report/methods/sweep_*.md")
    assert "we tried 2 settings of β1 (0.1, 2)" in file.read_text("utf-8")
    assert "test part was session 1test" in file.read_text("utf-8")


def test_the_report_shows_what_search_chose(tmp_path):
    search = {"kernels": [[64, 16], [32, 8]], "trainer.lr": {"low": 1e-4, "high": 0.1, "log": True}}
    chosen = ["kernels=[64, 16] trainer.lr=0.01", "kernels=[32, 8] trainer.lr=0.0002"]
    chosen += ["kernels=[64, 16] trainer.lr=0.003"]
    options = {"n_folds": 3, "columns": lambda subject, fold: {"chosen": chosen[fold]}}
    store(tmp_path, {"1": [(0.7, 0.7)] * 3}, "model=eegnet", {"search": search}, **options)
    summary, folds = search_tables("a", "A", *gather(stored_runs(tmp_path)))
    assert [[cell.text for cell in row.cells] for row in summary.rows] == [
        ["kernels", "[64, 16], [32, 8]", "[64, 16] in 2 of 3 folds; [32, 8] in 1 of 3 folds"],
        ["trainer.lr", "0.0001 to 0.1, log scale", "median 0.003, from 0.0002 to 0.01"],
    ]
    assert [cell.text for cell in folds.rows[1].cells] == [*"110", "[32, 8]", "0.0002", "70.00"]
    assert "20 draws by Optuna" in summary.notes[0]


def test_the_methods_paragraph_follows_the_stored_settings(tmp_path):
    made = {"versions": {"mibench": "9.9", "torch": "8.8"}, "commit": "abcdef1234567-dirty"}
    changes = {"preprocess.band": [4, 38], "preprocess.align": "euclidean", "trainer.lr": 0.007}
    place = "dataset=bci_iv_2a protocol=loso"
    store(tmp_path, led_by(1), f"{place} model=eegnet", changes, provenance=made)
    store(tmp_path, led_by(2), f"{place} model=csp", provenance=made)
    results = sorted(gather(stored_runs(tmp_path)), key=lambda result: result.label)
    sentences = methods_paragraph(results, KAPPA, results[:1])
    text = ". ".join(sentence.text for sentence in sentences)
    for pattern in (
        "BCI Competition IV 2a: 6 subjects with 2,592 trials",
        r"For EEGNet, trials of 20 channels [^.]* 0 to 4 s [^.]* 4-38 Hz",
        r"For CSP, trials [^.]* 8-30 Hz",
        r"For EEGNet, each session was whitened [^.]* uses test signals",
        "about 20 % of whom were withheld",
        r"Adam \(learning rate 0.007",
        "lowest validation loss",
        "test kappa",
        "compared with CSP by two-sided Wilcoxon",
        r"mibench 9.9 at commit abcdef1234 with edits \(PyTorch 8.8\)",
    ):
        assert re.search(pattern, text), pattern
    keys = {each.key for sentence in sentences for each in sentence.references}
    assert keys == {"tangermann2012", "he2020", "blankertz2008", "lawhern2018"}


@pytest.mark.parametrize(
    ("lines", "n_commands"),
    [
        ([f"loss.beta1={a} seed={b}" for a in (0.5, 1) for b in (0, 1)], 1),
        (["model=csp model.n_filters=4", "model=eegnet recipe=wmb preprocess.band=null"], 2),
        (["model=deep_convnet model.dropout=0.1 model.head_dropout=0.5 subjects=['01',2]"], 1),
        (["dataset=files dataset.path=/a'b/é dataset.events={l:T1,r:['2',3]} loss=adamt"], 1),
        (["experiment=recommended search={trainer.lr:{low:1e-4,high:0.1}} ~model.depth"], 1),
    ],
)
def test_the_commands_compose_to_the_stored_settings(tmp_path, lines, n_commands):
    def described(config):
        return digest([flat_settings(config), config.dataset, config.subjects, config.seed])

    for line in lines:
        store(tmp_path, ONE, line)
    runs = stored_runs(tmp_path)
    commands = Repeater().commands(gather(runs))
    assert len(commands) == n_commands
    again = []
    for _, *words in map(shlex.split, commands):
        jobs = load_configs([word for word in words if word != "-m"], "-m" in words)
        again += [described(config) for config, _ in jobs]
    assert sorted(again) == sorted(described(run.config) for run in runs)


def test_running_the_commands_gives_the_same_tables(tmp_path, report, monkeypatch):  # noqa: F811
    own = tmp_path / "own"
    (own / "model").mkdir(parents=True)
    (own / "model/my_csp.yaml").write_text("# @package _global_\ndefaults: [csp]\n")
    monkeypatch.syspath_prepend(tmp_path)  # so that sys.path is restored
    monkeypatch.setenv("PYTHONPATH", "")
    tiny = "dataset.n_subjects=2 dataset.n_trials=20 dataset.effect=0.2 folds=[1] name=Mine"
    quiet = "tracking.enabled=false"
    first = ["model=my_csp", "-cd", str(own), "model.n_filters=4", f"output_dir={tmp_path}"]
    assert main([*first, *tiny.split(), quiet]) == 0
    expected = report("--metric", "f1")
    script = (tmp_path / "report/methods/study_1.sh").read_text("utf-8")
    train, write = script.replace("$CONFIG_DIR", own.as_posix()).splitlines()[-2:]
    (again := tmp_path / "again").mkdir()
    monkeypatch.chdir(again)
    assert main([*shlex.split(train)[1:], quiet]) == 0
    assert main([*shlex.split(write)[1:], "--details", "0"]) == 0
    for name, table in expected.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"outputs/report/tables/{name}.csv"), table)
