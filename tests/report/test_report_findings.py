"""Which setting won, groups of subjects, joined folders, and the page on a phone."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from browser import page  # noqa: F401
from reports import ONE, Page, led_by, report, store, sweep  # noqa: F401
from scipy import stats
from studies import only_run, tiny

from mibench.cli import main
from mibench.report._explanation import Explanation
from mibench.report.figures import scores
from mibench.report.figures.style import Palette, paper_style
from mibench.report.forms import formatted
from mibench.report.results import gather
from mibench.report.statistics import compare_groups
from mibench.report.sweeps import ShownRuns
from mibench.runs.store import stored_runs

# ruff: noqa: F811

ACCURACIES = np.array([58, 61, 55, 66, 63, 52, 72, 81, 64, 77, 90, 69]) / 100
TWELVE = {f"{number:02}": [(each, 0.5)] for number, each in enumerate(ACCURACIES, start=1)}


def vary(output_dir, key, cells, overrides="", **options):
    """A sweep over `key`, whose `cells` give the scores for each value."""
    runs = [
        ({key: str(value)}, store(output_dir, own, overrides, {key: value}, **options))
        for value, own in cells.items()
    ]
    return runs, sweep(output_dir, runs)


def test_the_picks_are_shown_with_the_validation_that_they_rest_on(tmp_path, report):
    cells = {1: {"a": [(0.9, 0.5)] * 2, "b": [(0.7, 0.8)] * 2}}
    cells[2] = {"a": [(0.5, 0.6)] * 2, "b": [(0.8, 0.7)] * 2}
    runs, _ = vary(tmp_path, "preprocess.tmax", cells, n_folds=2)
    sets = {"a_0": {"x": "0-9"}, "a_1": {"x": "5-11,20", "y": "3"}, "b_0": {"x": "0-3"}}
    for name, validation in (sets | {"b_1": {"x": "0-3"}}).items():
        for _, run in runs:
            (run / "folds" / name / "split.json").write_text(json.dumps({"validation": validation}))
    (table,) = (each for name, each in report().items() if name.endswith("_choices"))
    columns = ["Picked", "Validation subjects", "Validation trials", "Test accuracy %"]
    assert table[columns].to_numpy().tolist() == [
        ["preprocess.tmax=2", 2, 14, 50],
        ["preprocess.tmax=1", 1, 4, 70],
    ]
    text = Page(tmp_path / "report/index.html").text
    assert "Each pick is based on 4 to 14 validation trials from 1 to 2 subjects." in text


def test_a_sweep_over_inputs_is_not_told_to_make_them_equal(tmp_path, report):
    vary(tmp_path, "preprocess.tmax", {2: led_by(1), 3: led_by(2)}, "model=csp")
    assert report()["study_1_by_subject"]["Marks"].isna().all()
    assert "Different inputs" not in Page(tmp_path / "report/index.html").text
    store(tmp_path, led_by(3), "model=csp preprocess.band=[4,40]")
    report()
    advice = "To make them equal, add 'preprocess.band=[8,30]' to the command."
    assert advice in Page(tmp_path / "report/index.html").text


def test_an_ablations_cells_are_tested_against_each_other(tmp_path, report):
    vary(tmp_path, "loss.beta1", {0: led_by(1), 1: led_by(2), 2: led_by(4)})
    (table,) = (each for name, each in report().items() if name.endswith("_pairs"))
    assert (table["Setting"] + table["Against"]).tolist() == ["β1=0β1=1", "β1=0β1=2", "β1=1β1=2"]
    assert table["Difference"].tolist() == pytest.approx([-3.5, -10.5, -7])
    assert table["p (Holm)"].tolist() == pytest.approx([3 * 2 / 64] * 3)


def test_a_sweep_over_a_number_is_a_curve_on_which_c_has_its_place(tmp_path):
    vary(tmp_path, "model.latent_dim", {256: led_by(4), "channels": led_by(2), 8: led_by(1)})
    (block,) = ShownRuns.read(tmp_path).blocks
    (axes,) = scores.sweep_figures(block)["curve"]().figure.axes
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[8, 53.5], [20, 57], [256, 64]]))
    assert [label.get_text() for label in axes.get_xticklabels()] == ["8", "C", "256"]
    (markdown,) = tmp_path.glob("sweeps/*/sweep.md")
    assert "C is the number of channels, 20." in markdown.read_text("utf-8")


def test_sweeps_come_in_the_order_in_which_they_were_started(tmp_path):
    for key in ("loss.beta1", "loss.beta2"):
        vary(tmp_path, key, {2: ONE, 3: ONE})
    files = sorted(tmp_path.glob("sweeps/*/sweep.json"))
    for file, started in zip(files, ["2021-01-01", "2020-01-01"], strict=True):
        file.write_text(json.dumps(json.loads(file.read_text()) | {"started": started}))
    names = [block.name[-6:] for block in ShownRuns.read(tmp_path).blocks]
    assert names == [file.parent.name[-6:] for file in reversed(files)]


def participants(folder, groups, name="sub-{:02}", separator="\t", encoding="utf-8"):
    rows = [f"30{separator}{name.format(n)}{separator}{g}" for n, g in enumerate(groups, start=1)]
    header = separator.join(["age", "participant_id", "Group"])
    (file := folder / "participants.tsv").write_text("\r\n".join([header, *rows[::-1]]), encoding)
    return str(file)


def test_two_groups_from_the_data_folder_match_scipy(tmp_path, report):
    participants(tmp_path, ["patient"] * 6 + ["control"] * 6)
    store(tmp_path, TWELVE, f"model=csp dataset=files dataset.path={tmp_path}")
    store(tmp_path, dict.fromkeys(TWELVE, ONE["1"]), f"dataset=files dataset.path={tmp_path}")
    tables = report("--by", "group")
    patients, controls = 100 * ACCURACIES[:6], 100 * ACCURACIES[6:]
    rows = tables["groups_1_scores"].set_index(["Method", "Group"]).loc["CSP"]
    for name, own in {"patient": patients, "control": controls}.items():
        above = stats.wilcoxon(own - 50, alternative="greater").pvalue
        found = rows.loc[name, ["Accuracy %", "Accuracy % SD", "p (above chance)"]]
        assert found.tolist() == pytest.approx([own.mean(), own.std(ddof=1), above])
    u, p = stats.mannwhitneyu(controls, patients)
    tests = tables["groups_1_tests"].set_index("Method")
    found = tests.loc["CSP", ["Difference", "Rank-biserial r", "U", "p", "p (Holm)"]]
    assert found.tolist() == pytest.approx([98 / 6, (35 - 1) / 36, u, p, 2 * p])
    assert tests["p"]["MIN2Net"] == 1


@pytest.mark.parametrize(
    "form", [{}, {"name": "{}", "separator": ";", "encoding": "cp1252"}, {"encoding": "utf-16"}]
)
def test_three_groups_match_scipy_and_a_subject_without_one_is_named(tmp_path, report, form):
    groups = ["sévère"] * 3 + ["Sévère"] + ["mild"] * 3 + ["none"] * 3 + ["n/a"]
    store(tmp_path, TWELVE, "model=csp")
    tables = report("--by", "GROUP", "--participants", participants(tmp_path, groups, **form))
    test = stats.permutation_test(
        np.split(ACCURACIES[:10], [4, 7]),
        lambda *groups, axis: stats.kruskal(*groups, axis=axis).statistic,
        alternative="greater",
    )
    expected = [test.statistic, test.pvalue]
    assert tables["groups_1_tests"].loc[0, ["H", "p"]].tolist() == pytest.approx(expected)
    assert tables["groups_1_scores"]["Group"].tolist() == ["mild", "none", "sévère"]
    text = Page(tmp_path / "report/index.html").text
    assert "no Group for them: subjects 11 and 12." in text and "(n=10). Test between" in text
    assert "too small to reach" not in text
    methods = tmp_path / "report/methods"
    assert '--by=Group --participants "$PARTICIPANTS"' in (methods / "groups_1.sh").read_text()
    assert "chance levels" in (methods / "groups_1.md").read_text("utf-8")


def test_small_groups_with_ties_get_the_exact_p_and_a_warning(tmp_path, report):
    assert compare_groups([1, 1], [2, 2], [3, 3]).p == pytest.approx(6 / 90)
    store(tmp_path, {str(n): [(0.5 if n < 4 else 0.9, 0.5)] for n in range(1, 7)}, "model=csp")
    tables = report("--by", "group", "--participants", participants(tmp_path, "aaabbb"))
    assert tables["groups_1_tests"]["p"][0] == pytest.approx(2 / 20)
    assert "do not overlap give p = 0.1." in Page(tmp_path / "report/index.html").text


def test_a_group_of_one_subject_is_tested_too():
    assert compare_groups([9], [1, 1, 2, 3]).p == pytest.approx(2 / 5)
    assert compare_groups([1], [2, 3], [4, 5, 6]).p == pytest.approx(6 / 60)


def test_groups_that_score_alike_do_not_differ():
    assert compare_groups([0.1 + 0.2] * 4, [0.3] * 4).p == compare_groups([1], [1], [1]).p == 1


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("id,group\n1,a\n2,b", "grup", "Did you mean group?"),
        ("id,group\nx,a\ny,b", "group", "names none of the subjects"),
        ("id,group\nP1,a\nC1,b", "group", "ambiguous for subject 01: see P1 and C1"),
        ("id,group\n1,a\n1,b", "group", "ambiguous for subject 01"),
        ("id,group\n1,a\n2,a", "group", "gives 1 for these subjects"),
        ('id,group\n1,"a\n2,b', "group", "cannot be read"),
        ("", "group", "needs a row of column names"),
        ("id,group\n1,a\n2,b", "", "used only with --by"),
    ],
)
def test_a_bad_table_of_participants_is_refused(tmp_path, command, text, column, message):
    store(tmp_path, TWELVE, "model=csp")
    (file := tmp_path / "people.csv").write_text(text)
    status, _, errors = command("report", tmp_path, "--by", column, "--participants", file)
    assert status == 1 and message in errors


def test_one_table_of_participants_does_not_serve_two_datasets(tmp_path, command):
    for dataset in ("bci_iv_2a", "bci_iv_2b"):
        store(tmp_path, TWELVE, f"model=csp dataset={dataset}")
    assert "--participants FILE" in command("report", tmp_path, "--by", "group")[2]
    file = participants(tmp_path, "ab" * 6)
    assert "--only" in command("report", tmp_path, "--by", "group", "--participants", file)[2]


def test_a_group_is_tested_against_the_chance_level_not_one_subjects_bound(tmp_path, report):
    store(tmp_path, TWELVE, "model=csp", trials=lambda fold: [*range(18), 18, 20])  # 11 of 20 left
    row = report()["all_runs"].iloc[0]
    expected = stats.wilcoxon(
        (100 * ACCURACIES - 55).round()[ACCURACIES != 0.55], alternative="greater"
    )
    assert (row["Chance level %"], row["p (above chance)"]) == pytest.approx((55, expected.pvalue))
    (axes,) = scores.summary(gather(stored_runs(tmp_path))).figure.axes
    assert axes.collections[-1].get_segments()[0][0, 0] == pytest.approx(55)


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    """One sweep as a whole, and divided between two folders that share subject 2."""
    root = tmp_path_factory.mktemp("machines")
    for name, subjects in {"whole": "[1,2,3]", "a": "[1,2]", "b": "[2,3]"}.items():
        given = "model=csp", "protocol=kfold", "protocol.n_folds=2", f"test_subjects={subjects}"
        assert main(tiny(root / name, *given, "dataset.effect=0.2")) == 0
    return root


def test_two_folders_give_the_scores_of_one_whole_run(machines, report, tmp_path):
    whole = only_run(machines / "whole")
    for to, folders in {"one": ["whole"], "two": ["a", "b"]}.items():
        folders = [str(machines / each) for each in folders]
        assert main(["report", *folders, "--to", str(tmp_path / to), "--details", "0"]) == 0
    for file in tmp_path.glob("one/tables/*"):
        assert (tmp_path / "two/tables" / file.name).read_text("utf-8") == file.read_text("utf-8")
    for name in ("subjects.csv", "predictions.csv"):
        assert (tmp_path / "two/runs" / whole.name / name).read_text("utf-8") == (
            whole / name
        ).read_text("utf-8")


def test_folds_that_were_copied_in_reach_subjects_csv(machines, report, tmp_path):
    for name in "ab":
        shutil.copytree(machines / name / "runs", tmp_path / "runs", dirs_exist_ok=True)
    report()
    expected = (only_run(machines / "whole") / "subjects.csv").read_text("utf-8")
    assert (only_run(tmp_path) / "subjects.csv").read_text("utf-8") == expected


def test_a_sweep_is_joined_and_a_disputed_fold_is_the_first_folders(tmp_path, report):
    halves = {tmp_path: {"1": [(0.6, 0.5)], "2": [(0.5, 0.5)]}}
    halves[tmp_path / "b"] = {"2": [(0.9, 0.5)], "3": [(0.7, 0.5)]}
    study = {"folds": dict.fromkeys("123", 1), "origins": {s: s for s in "123"}, "identity": "one"}
    for folder, own in halves.items():
        vary(folder, "loss.beta1", {1: own, 2: own}, **study)
    (table,) = (t for name, t in report(str(tmp_path / "b")).items() if "β1" in t)
    assert table["Accuracy %"].tolist() == pytest.approx([60] * 3)
    assert table["Marks"].isna().all()
    assert "different accuracies for 1 fold" in Page(tmp_path / "report/index.html").text


def test_runs_on_other_subjects_are_not_joined_and_the_page_says_why(tmp_path, report):
    store(tmp_path, ONE, "model=csp subjects=[1]")
    store(tmp_path / "b", {"2": ONE["1"]}, "model=csp subjects=[2]")
    assert report(str(tmp_path / "b"))["all_runs"]["Subjects"].tolist() == [1, 1]
    assert "are not joined" in Page(tmp_path / "report/index.html").text


def test_groups_of_runs_that_were_not_joined_are_refused_with_the_reason(tmp_path, command):
    for name in "12":
        store(tmp_path / name, {name: ONE["1"]}, f"model=csp dataset=files dataset.path=/h{name}")
    options = "--by", "group", "--participants", participants(tmp_path, "ab")
    errors = command("report", tmp_path / "1", tmp_path / "2", *options)[2]
    assert "are not joined, because" in errors and "--only" not in errors


@pytest.mark.parametrize(
    ("subject", "channel", "is_joined"), [("2", "C3", True), ("1", "C3", False), ("2", "Cz", False)]
)
def test_explanations_of_different_subjects_are_joined(
    tmp_path, report, monkeypatch, subject, channel, is_joined
):
    drawn = []
    monkeypatch.setattr(
        "mibench.report.page.explanation_figures", lambda _, each: drawn.append(each) or {}
    )
    study = {"folds": dict.fromkeys("12", 1), "origins": {s: s for s in "12"}, "identity": "one"}
    for folder, name, part, loss in (
        (tmp_path, "1", "C3", 0.1),
        (tmp_path / "b", subject, channel, 0.3),
    ):
        table = {"subject": name, "kind": "channel", "name": [part, "C4"], "importance": loss}
        run = store(folder, {name: ONE["1"]}, "model=csp", **study)
        Explanation(pd.DataFrame(table), {}, [(name, 0)], False).write(run)
    report(str(tmp_path / "b"))
    means = [each.summary["mean"]["channel", "C4"] for each in drawn]
    assert means == pytest.approx([0.2] if is_joined else [0.1, 0.3])
    text = Page(tmp_path / "report/index.html").text
    assert (f"in {tmp_path / 'b'}" in text) == (f"covers subject {subject}" in text) != is_joined
    assert "n_chans:1}" in text  # of two channels


def test_equal_scores_print_alike():
    assert formatted(83.75 - 1e-14, ".1f") == formatted(83.75 + 1e-14, ".1f")


def test_the_paired_plot_has_distinct_colours_and_no_text_upon_another(tmp_path):
    for number in range(10):
        store(
            tmp_path,
            led_by(number / 2),
            "",
            {"name": f"{number} and a name of three lines" * 3, "loss.beta1": number},
        )
    results, palette = gather(stored_runs(tmp_path)), Palette()
    palette.of(results)
    shown = [*results[:5], results[9]]
    assert len({ink for ink, _ in palette.of(shown)}) == 6
    with paper_style():
        figure = scores.paired(shown, shown[1], palette=palette).figure
        figure.get_layout_engine().execute(figure)
        boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all("p (Holm)" in axes.get_title() for axes in figure.axes)


def test_on_a_phone_rows_keep_their_names_and_figures_stay_legible(tmp_path, page):
    output_dir = tmp_path / ("a_long_name_without_a_space" * 3)
    grid = [{"loss.beta1": a, "loss.beta2": b} for a, b in [(1, 3), (2, 4)]]
    cells = [({k: str(v) for k, v in c.items()}, store(output_dir, TWELVE, "", c)) for c in grid]
    sweep(output_dir, cells)
    store(output_dir, TWELVE, "model=csp", {"name": "Our_method_with_a_long_name"})
    assert main(["report", str(output_dir), "--details", "0"]) == 0
    page.set_viewport_size({"width": 390, "height": 800})
    page.set_content((output_dir / "report/index.html").read_text("utf-8"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 390

    page.evaluate("document.querySelectorAll('.scroll').forEach(box => box.scrollLeft = 9999)")
    names = page.evaluate(
        """[...document.querySelectorAll('td:first-child')].map(cell => {
            const {left, right} = cell.getBoundingClientRect(), more = cell.querySelector('span');
            const rest = more ? getComputedStyle(more, '::after').content : '';
            return [left, right, cell.innerText + rest];
        })"""
    )
    assert all(0 <= left < right <= 170 for left, right, _ in names)
    texts = {text for *_, text in names}
    assert {'2"4"', 'Our_method_with_a_long_name"simulated, subject_dependent"'} <= texts
    # At full size, a figure's text has 8 points, or 10.7 pixels.
    scales = page.evaluate("[...document.images].map(image => image.width / image.naturalWidth)")
    assert scales and min(scales) * 10.7 >= 9
