"""The methods paragraph says what happened, and the commands give the same rows again."""

import shlex

import pytest
from reports import ONE, Page, commands, led_by, report, store, sweep, text_of  # noqa: F401

from mibench.config import load_configs
from mibench.report.methods._commands import Repeater
from mibench.report.results import gather
from mibench.report.sweeps import ShownRuns
from mibench.runs.store import stored_runs

WEIGHTS = "model=eegsym model.weights=/a/b.h5"
TWO_STAGES = "model=eegnet protocol=multi_source finetune.enabled=true"


def store_grid(output_dir, overrides, cells):
    runs = [store(output_dir, led_by(i), overrides, cell) for i, cell in enumerate(cells, start=1)]
    varied = [{key: str(value) for key, value in cell.items()} for cell in cells]
    sweep(output_dir, list(zip(varied, runs, strict=True)))
    return runs


@pytest.mark.parametrize(
    ("overrides", "said", "unsaid"),
    [
        (
            f"{WEIGHTS} trainer.max_epochs=0 protocol=loso",
            ["No network was trained", "All of each subject's trials were scored"],
            ["Adam", "augmented", "model trained", "validation", "/a/"],
        ),
        (
            f"{WEIGHTS} finetune.lr=0.003 finetune.batch_size=7",
            ["only the last layer", "(learning rate 0.003, batch size 7,", "augmented"],
            ["by validation"],
        ),
        (f"{WEIGHTS} finetune.layers=all", ["changed all layers"], ["last layer"]),
        ("model=csp model.n_filters=6", ["n_filters=6", "classifier=lda"], ["Adam", "β"]),
        ("model=csp protocol=multi_source finetune.enabled=true", ["weighed"], ["fine-tuned"]),
        ("loss.beta1=0.2 model.margin=3.0", ["margin=3", "β1=0.2 (reconstruction), β2=0.5"], []),
        ("loss.beta2=0", ["β2=0 "], ["margin"]),
        ("model=eegnet trainer.monitor=last", ["keeping the last epoch"], ["patience", "β"]),
        (f"{TWO_STAGES} finetune.lr=0.02", ["training trials (learning rate 0.02,"], []),
        (f"{TWO_STAGES} finetune.max_epochs=0", ["on the other subjects"], ["fine-tuned"]),
        ("model=eegnet protocol=transfer", ["training subjects (learning rate 0.0001,"], []),
        ("search={trainer.lr:{low:1e-4,high:0.1}}", ["rate 0.0001 to 0.1 by validation"], []),
    ],
)
def test_the_paragraph_names_what_acts_and_nothing_else(tmp_path, overrides, said, unsaid):
    store(tmp_path, ONE, overrides)
    text = text_of(gather(stored_runs(tmp_path)))
    assert [words for words in said if words not in text] == []
    assert [words for words in [*unsaid, "searched"] if words in text] == []


def test_a_grids_values_share_a_sentence_or_else_name_their_cells(tmp_path):
    cells = [
        {"trainer.lr": lr, "trainer.weight_decay": decay, "preprocess.tmax": tmax}
        for lr, decay in ((0.01, 0), (0.001, 0.5))
        for tmax in (1, 2)
    ]
    store_grid(tmp_path, "model=eegnet", cells)
    text = text_of([ShownRuns.read(tmp_path).blocks[0].pick])
    assert text.count("were trained with") == 1
    assert "learning rate 0.01 or 0.001 by validation" in text
    assert "weight decay 0 or 0.5 by validation" in text
    assert "at preprocess.tmax=2, trials of 20 channels" in text


BETAS = [{"loss.beta1": a, "loss.beta2": b} for a in (0.1, 1) for b in (0.1, 1)]


def test_a_picks_runs_share_a_line_and_no_other_rows_become_a_grid(tmp_path, report):  # noqa: F811
    store_grid(tmp_path, "", BETAS)
    for margin in (2.0, 3.0):
        store(tmp_path, led_by(1), "", {"model.margin": margin})
    assert len(report()["study_1_paired"]) == 2
    *lines, _ = commands(tmp_path, "study_1")
    (grid,) = [words for words in lines if "-m" in words]
    assert len(lines) == 3 and {"loss.beta1=0.1,1", "loss.beta2=0.1,1"} <= set(grid)


def test_a_grid_with_a_hole_is_not_repeated_as_smaller_grids(tmp_path, report):  # noqa: F811
    store_grid(tmp_path, "", BETAS[:3])
    report()
    assert ["-m" in words for words in commands(tmp_path, "study_1")] == [False] * 4
    assert "appear as separate rows" in Page(tmp_path / "report/index.html").text


def test_the_commands_find_the_same_files(tmp_path):
    place = "dataset.folders=[/my/edf] dataset.keep_files=false data_dir=/my/data"
    store(tmp_path, ONE, f"model=csp dataset=physionet {place}")
    (run,) = stored_runs(tmp_path)
    (line,) = Repeater().commands(gather([run]))
    ((config, _),) = load_configs(shlex.split(line)[1:], False)
    assert (config.dataset, config.data_dir) == (run.config.dataset, run.config.data_dir)


def test_a_reference_names_one_cell_by_any_label_or_says_that_it_is_idle(tmp_path, report):  # noqa: F811
    runs = store_grid(tmp_path, "", BETAS)

    def tested(name):
        paired = [table for key, table in report("--reference", name).items() if "paired" in key]
        return [label for table in paired for label in table["Against"]]

    for name in ("MIN2Net β1=1 β2=1", "β1=1 β2=1", runs[3].name):
        assert tested(name) == ["β1=0.1 β2=0.1", "β1=0.1 β2=1", "β1=1 β2=0.1"]
        assert commands(tmp_path, "sweep_*")[-1] == ["mibench", "report", f"--reference={name}"]
        assert "Nothing was tested" not in Page(tmp_path / "report/index.html").text
    assert tested("min2net") == []
    text = Page(tmp_path / "report/index.html").text
    assert "matches 4 of these cells" in text and "Nothing was tested against" in text

    store(tmp_path, led_by(5), "model=eegsym")
    assert tested("MIN2Net (β1 β2 by validation)") == ["EEGSym"]


def test_tables_give_weights_a_short_name_and_commands_their_path(tmp_path, report):  # noqa: F811
    fold = "/far/away/runs/eegnet_simulated_subject_dependent_88d66bc0ed43/folds/1_0/decoder"
    paths = [fold, "/far/one/best", "/far/two/best"]
    store_grid(tmp_path, "model=eegnet", [{"model.weights": path} for path in paths])
    (table,) = [table for table in report().values() if "weights" in table]
    assert table["weights"][0] == "eegnet…bc0ed43/1_0" and table["weights"].is_unique
    for file in tmp_path.glob("report/*/*"):
        assert ("/far/" in file.read_text("utf-8")) == (file.suffix == ".sh"), file
