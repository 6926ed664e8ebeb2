"""What users of Hydra expect of the command: its grammar, its flags and its plugins."""

import logging
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_dir
from studies import not_on_windows, tiny

import mibench
from mibench import sweep
from mibench.config import load_config, load_configs
from mibench.csv_files import read_csv
from mibench.runs import schedule

SECRET_URI = "tracking.uri=https://zoe:hunter2@localhost/db?token=hunter2"

# Asks for two jobs, then for one that depends on which of them did better.
SWEEPER = """
import json, logging
from pathlib import Path
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.plugins.sweeper import Sweeper
from omegaconf import OmegaConf

class Climber(Sweeper):
    def __init__(self, first):
        self.first = first

    def setup(self, *, hydra_context, task_function, config):
        self.hydra_context, self.config = hydra_context, config
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context, task_function, config)

    def scores(self, arguments, sizes, start):
        batch = [[*arguments, f"model.n_filters={size}"] for size in sizes]
        self.validate_batch_is_legal(batch)
        done = self.launcher.launch(batch, initial_job_idx=start)
        return {size: job.return_value if job.status == JobStatus.COMPLETED else 0
                for size, job in zip(sizes, done)}

    def sweep(self, arguments):
        scores = self.scores(arguments, list(self.first), 0)
        scores |= self.scores(arguments, [max(scores, key=scores.get) + 2], 2)
        logging.getLogger(__name__).info("Climbed with %s", arguments)
        Path(self.config.hydra.sweep.dir, "scores.json").write_text(json.dumps(scores))
        OmegaConf.save(self.config, Path(self.config.hydra.sweep.dir, "config.yaml"))
"""


def write(folder, name, text):
    file = folder / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")


def preset(folder, name, text):
    write(folder, f"{name}.yaml", f"# @package _global_\n{text}\n")


def quick(output_dir, *overrides):
    return tiny(output_dir, "model=csp", "folds=[0]", *overrides)


@pytest.fixture(scope="module")
def sweeper_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    write(folder, "hydra_plugins/climber.py", SWEEPER)
    target = "_target_: hydra_plugins.climber.Climber"
    write(folder, "hydra/sweeper/climber.yaml", f"{target}\nfirst: [2, 6]\n")
    preset(folder, "experiment/private", "tracking: {uri: 'https://zoe:hunter2@localhost'}")
    return folder


@pytest.fixture
def shown(command):
    def show(*arguments):
        status, out, err = command(*arguments)
        assert (status, err) == (0, "")
        return list(yaml.safe_load_all(out))

    return show


def test_a_sweep_loads_its_data_once_and_leaves_no_trace_of_hydra(command, tmp_path, monkeypatch):
    loads, load_study = [], schedule.load_study
    monkeypatch.setattr(schedule, "load_study", lambda *a: loads.append(1) or load_study(*a))
    monkeypatch.chdir(tmp_path)
    root = logging.getLogger()
    before = list(root.handlers), root.level
    status, out, err = command("-m", *quick("out", "model=glob([csp,tang*])", "seed=range(2)"))
    assert (status, err) == (0, "") and "4 cells, 12 folds" in out and len(loads) == 1
    cells = read_csv(next(tmp_path.glob("out/sweeps/*/cells.csv")))
    assert list(cells["model"]) == ["csp", "csp", "tangent_space", "tangent_space"]
    assert [str(seed) for seed in cells["seed"]] == ["0", "1", "0", "1"]
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert {path.name for path in tmp_path.glob("out/*")} == {"cache", "runs", "sweeps"}
    assert not [*tmp_path.rglob("multirun*"), *tmp_path.rglob(".hydra"), *tmp_path.rglob("*.log")]
    assert (root.handlers, root.level) == before


def test_an_outside_sweeper_gets_validation_accuracy(command, tmp_path, sweeper_dir, monkeypatch):
    stores, tracker = [], sweep.Tracker
    monkeypatch.setattr(sweep, "Tracker", lambda to, *a: stores.append(to.uri) or tracker(to, *a))
    choice = ["-cd", sweeper_dir, "hydra/sweeper=climber", "experiment=private", SECRET_URI]
    status, out, err = command("-m", *choice, *quick(tmp_path, "dataset.effect=0.3"))
    assert (status, err) == (0, "") and "Climbed with" in out and "hunter2" not in out
    assert stores == [SECRET_URI.removeprefix("tracking.uri=")] * 3  # two batches, and all jobs
    told = yaml.safe_load(next(tmp_path.glob("sweeper_*/scores.json")).read_text("utf-8"))
    assert len(told) == 3
    for run in tmp_path.glob("runs/*"):
        size = yaml.safe_load((run / "config.yaml").read_text("utf-8"))["model"]["n_filters"]
        scores = read_csv(run / "scores.csv")
        assert told[str(size)] == pytest.approx(scores["val_accuracy"].mean())
        assert told[str(size)] != pytest.approx(scores["accuracy"].mean())
    tables = [read_csv(file) for file in tmp_path.glob("sweeps/*/cells.csv")]
    assert [str(size) for size in max(tables, key=len)["model.n_filters"]] == list(told)
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert not [file for file in files if b"hunter2" in file.read_bytes()]


def test_an_outside_sweeper_goes_on_past_a_failed_job(command, tmp_path, sweeper_dir):
    choice = ["-cd", sweeper_dir, "hydra/sweeper=climber", "hydra.sweeper.first=[2,-2]"]
    status, _, err = command("-m", *choice, *quick(tmp_path))
    assert status == 1 and "1 of 3 cells failed" in err
    assert len(list(tmp_path.glob("runs/*/scores.csv"))) == 2


def test_a_later_batch_that_cannot_start_does_not_end_the_sweep(command, tmp_path):
    batches = ["hydra.sweeper.max_batch_size=1", "test_subjects=[1],[9],[2]"]
    status, out, err = command("-m", *quick(tmp_path), *batches)
    assert status == 1 and "1 of 3 cells failed" in err and "Cannot run test_subjects=[9]" in out
    assert len(read_csv(next(tmp_path.glob("runs/*/scores.csv")))) == 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sweeper", ["basic", "grid"])
def test_python_gets_the_scores_of_every_batch(tmp_path, sweeper):
    batches = [f"hydra/sweeper={sweeper}", "hydra.sweeper.max_batch_size=1", "seed=3,4"]
    scores = mibench.run(*quick(tmp_path, "test_subjects=[1]"), *batches, multirun=True)
    assert list(scores["seed"].astype(int)) == [3, 4]
    assert bool(list(tmp_path.glob("sweeper_*/multirun.yaml"))) == (sweeper == "basic")


def test_a_config_may_hold_the_sweepers_params(shown, tmp_path):
    text = "hydra: {mode: MULTIRUN, sweeper: {params: {seed: 'range(1,3)'}}}"
    preset(tmp_path, "experiment/seeds", text)
    assert shown("-cd", tmp_path, "experiment=seeds", "-p", "seed") == [1, 2]


def test_hydras_resolvers_speak_of_each_job(shown):
    name = "name=${hydra:job.name}-${hydra:runtime.choices.model}-${hydra:job.num}"
    names = shown("-m", "model=csp,eegnet", name, "--cfg", "job", "--resolve", "-p", "name")
    assert names == ["mibench-csp-0", "mibench-eegnet-1"]
    jobs = load_configs(["seed=0,1", "output_dir=${hydra:runtime.cwd}/${now:%f}"], multirun=True)
    assert {config.output_dir.parent for config, _ in jobs} == {Path.cwd()}
    assert len({config.output_dir for config, _ in jobs}) == 1


def test_swept_paths_and_names_arrive_as_typed():
    jobs = load_configs(["output_dir=/é,~/a b", "name=x:y"], multirun=True)
    assert [config.output_dir for config, _ in jobs] == [Path("/é").absolute(), Path.home() / "a b"]
    assert jobs[0][0].name == "x:y"


def test_a_deleted_key_takes_its_plain_default(shown):
    assert "margin" not in shown("~model.margin", "--cfg", "job", "-p", "model")[0]
    assert load_config(["model=eegnet", "~trainer.lr"]).trainer.lr == 1e-3
    assert len(load_configs(["experiment=min2net_margin", "~model.margin", "dataset=smr_bci"])) == 2


def test_an_override_replaces_a_presets_values_whatever_its_prefix(tmp_path):
    preset(tmp_path, "experiment/own", "sweep: ['seed=0,1 +model.depth=1,2 loss.beta1=1,2']")
    jobs = load_configs(["experiment=own", "model.depth=5", "++loss.beta1=3"], False, tmp_path)
    assert [varied for _, varied in jobs] == [{"seed": "0"}, {"seed": "1"}]
    assert {(config.model["depth"], config.loss.beta1) for config, _ in jobs} == {(5, 3)}


def test_cfg_shows_the_job_hydra_or_both(shown):
    (job,), (hydra,), (both,) = (shown("--cfg", part) for part in ("job", "hydra", "all"))
    assert list(hydra) == ["hydra"] and "hydra" not in job and both == hydra | job
    assert shown("--cfg", "all", "--resolve", "-p", "hydra.runtime.output_dir") == ["outputs"]
    assert shown("--cfg", "job", "-p", "trainer") == [job["trainer"]]


def test_info_shows_the_defaults_list_and_leaves_logging_alone(command):
    root = logging.getLogger()
    before = list(root.handlers), root.level
    status, out, _ = command("dataset=bci_iv_2a", "--info")
    assert status == 0 and "variant/both/min2net/min2net/bci_iv_2a" in out and "FoldLauncher" in out
    assert (root.handlers, root.level) == before


def test_origins_name_the_file_that_won(command, tmp_path):
    preset(tmp_path, "experiment/own", "sweep: [seed=7]\ntrainer: {patience: 3}")
    given = ["experiment=own", "dataset=bci_iv_2a", "model=eegnet", "search={f1:[4,8]}"]
    out = command("-cd", tmp_path, *given, "--cfg", "job", "--origins")[1]
    origins = {line.split(":")[0]: line.split("  # ")[-1] for line in out.splitlines()}
    values = yaml.safe_load(out)
    expected = {
        "trainer.threads": (1, "default"),
        "preprocess.tmax": (4, "dataset/bci_iv_2a.yaml"),
        "trainer.batch_size": (10, "recipe/min2net.yaml: ${own_or_pooled:10,100}"),
        "trainer.lr": (0.01, "variant/model/min2net/eegnet.yaml"),
        "trainer.patience": (3, str(tmp_path / "experiment/own.yaml")),
        "seed": (7, "the preset's sweep"),
        "search.f1": ([4, 8], "command line"),
    }
    assert {key: (values[key], origins[key]) for key in expected} == expected


@pytest.mark.parametrize(
    ("given", "last_line"),
    [
        ("~trainer.lr -p trainer.lr", "trainer.lr: 0.001 # default, after ~trainer.lr"),
        ("~trainer -p trainer.batch_size", "trainer.batch_size: 32 # default, after ~trainer"),
        ("~trainer.lr +trainer.lr=0.5 -p trainer.lr", "trainer.lr: 0.5 # command line"),
        ("~model.f1 -p model", "# model.f1 is deleted, so the default in the code is used"),
        ("~model.f1 -p seed", "seed: 0 # default"),
    ],
)
def test_origins_tell_what_a_deleted_key_takes(command, given, last_line):
    out = command("model=eegnet", "--origins", *given.split())[1]
    assert out.splitlines()[-1].split() == last_line.split()


def test_a_config_of_ones_own_starts_a_run_or_an_inspection(command, tmp_path):
    text = "defaults: [config, {override model: csp}, _self_]\ndataset: {n_subjects: 2}\n"
    write(tmp_path, "study.yaml", text)
    given = ["-cd", tmp_path, "-cn", "study", "dataset.n_trials=20", f"output_dir={tmp_path}"]
    status, out, _ = command(*given, "folds=[0]", "tracking.enabled=false")
    assert status == 0 and "csp on simulated" in out and "2 subjects" in out
    assert "2 subjects" in command("inspect", *given)[1]
    write(tmp_path, "bare.yaml", "seed: 1\n")
    assert "defaults: [config, _self_]" in command("-cd", tmp_path, "-cn", "bare")[2]


def test_own_variants_and_resolvers_are_used_and_an_edit_is_seen(tmp_path):
    preset(tmp_path, "variant/dataset/standard/simulated", "seed: ${own_or_pooled:1,2}")
    preset(tmp_path, "variant/model/standard/csp", "fit_all: ${one_of:${seed},2,3}")
    preset(tmp_path, "variant/both/standard/csp/simulated", "n_jobs: 2")
    for folds in (1, 2):
        preset(tmp_path, "variant/always/simulated", f"folds: [{folds}]")
        config = load_config(["model=csp", "protocol=loso"], tmp_path)
        assert (config.seed, config.fit_all, config.n_jobs, config.folds) == (2, True, 2, [folds])


def test_a_file_or_key_without_effect_is_named(command, tmp_path):
    preset(tmp_path, "model/csp", "seed: 1")
    preset(tmp_path, "experiment/own", "hydra: {run: {dir: x}, sweeper: {params: {seed: '1,2'}}}")
    status, out, err = command("-cd", tmp_path, "model=csp", "experiment=own", "-p", "seed")
    assert (status, out) == (0, "0\n")
    assert "model/csp.yaml in" in err and "hydra.run.dir has no" in err and "only with -m" in err


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("model=eegn", ["model=eegnet"]),
        ("ins", ["inspect"]),
        ("inspect -m seed=1,2 output_dir=~/é model=csp --origins model.n_f", ["model.n_filters="]),
        ("-cd {own} experiment=pri", ["experiment=private"]),
        ("model=nonsense é", []),
    ],
)
def test_tab_completion(command, monkeypatch, sweeper_dir, line, expected):
    monkeypatch.setenv("COMP_LINE", "mibench " + line.format(own=sweeper_dir))
    status, out, err = command("-sc", "query=bash")
    assert (status, out.split(), err) == (0, expected, "")


@not_on_windows("Windows has no bash")
def test_bash_completes_with_the_installed_script(command, tmp_path):
    write(tmp_path, "mibench", f'#!/bin/sh\nexec "{sys.executable}" -m mibench "$@"\n')
    (tmp_path / "mibench").chmod(0o755)
    press_tab = """complete -p mibench; COMP_LINE='mibench dataset=p3' COMP_CWORD=1
        hydra_bash_completion; echo "$COMPREPLY" """
    script = f"PATH={tmp_path}:$PATH\n{command('-sc', 'install=bash')[1]}\n{press_tab}"
    out = subprocess.check_output(["bash", "-c", script], text=True)
    assert out.endswith("hydra_bash_completion mibench\ndataset=p300\n")


@pytest.mark.parametrize(
    "arguments",
    [
        f"{SECRET_URI} --cfg all",
        f"{SECRET_URI} --origins",
        f"{SECRET_URI} --info config",
        "tracking.uri=${oc.env:STORE} --cfg job --resolve",
        "tracking.uri=https://zoe:hunter2@a,https://zoe:hunter2@b",
        "https://zoe:hunter2@localhost",
        "seed=https://zoe:hunter2@localhost",
    ],
)
def test_no_secret_is_printed(command, monkeypatch, arguments):
    monkeypatch.setenv("STORE", "https://zoe:hunter2@localhost")
    _, out, err = command(*arguments.split())
    assert "hunter2" not in out + err and "***" in out + err


def test_no_secret_labels_a_job_or_is_raised():
    swept = "tracking.uri=https://zoe:hunter2@a,https://zoe:hunter2@b"
    jobs = load_configs([swept], multirun=True)
    assert "hunter2" not in str([varied for _, varied in jobs])
    assert jobs[0][0].tracking.uri == "https://zoe:hunter2@a"
    with pytest.raises(mibench.MibenchError, match=r"//\*\*\*@b has several"):
        mibench.run(swept)


def test_given_holds_the_users_own_keys():
    given = "experiment=min2net_margin dataset=smr_bci protocol=loso seed=0,1 +model.x=1"
    more = ["~loss.alpha", "trainer={lr:0.1}", "search={margin:[1,2]}", "hydra.job.name=x"]
    config = load_configs([*given.split(), *more], multirun=True)[0][0]
    assert config.given == ["seed", "model.x", "loss.alpha", "trainer.lr", "search"]


def test_search_and_lightning_settings_need_no_plus(tmp_path):
    preset(tmp_path, "experiment/own", "search: {margin: [1, 2]}")
    write(tmp_path, "model/own.yaml", "_target_: own.Network")
    overrides = [
        "experiment=own",
        "search={loss.beta1:[0.1,1],trainer.lr:{low:1e-4,high:1e-2,log:true}}",
        "search_trials=7",
        "trainer.precision=bf16-mixed",
        "trainer.gradient_clip_val=0.5",
        "trainer.callbacks=[{_target_:own.Watch,every:2}]",
        "trainer.logger={_target_:own.Logger,save_dir:~/données}",
        "model=own",
        "model.weights=~/my decoder",
    ]
    config = load_config(overrides, tmp_path)
    assert config.model_dump(include={"search", "search_trials"}) == {
        "search": {
            "margin": [1, 2],
            "loss.beta1": [0.1, 1],
            "trainer.lr": {"low": 1e-4, "high": 1e-2, "log": True},
        },
        "search_trials": 7,
    }
    assert (config.trainer.precision, config.trainer.gradient_clip_val) == ("bf16-mixed", 0.5)
    assert config.trainer.callbacks == [{"_target_": "own.Watch", "every": 2}]
    assert config.trainer.logger == {"_target_": "own.Logger", "save_dir": "~/données"}
    assert config.model["weights"] == "~/my decoder"


def test_search_lightning_and_weights_settings_reach_a_fold(command, tmp_path):
    loggers, callbacks = "lightning.pytorch.loggers", "lightning.pytorch.callbacks"
    one_fold = tiny(tmp_path, "model=sfcnn", "test_subjects=[1]", "folds=[0]", "preprocess.tmax=2")
    status, _, err = command(
        *one_fold,
        "search={trainer.lr:{low:1e-4,high:1e-2,log:true}}",
        "search_trials=2",
        "trainer.precision=32",
        "trainer.gradient_clip_val=0.5",
        f"trainer.callbacks=[{{_target_:{callbacks}.LearningRateMonitor}}]",
        f"trainer.logger={{_target_:{loggers}.CSVLogger,save_dir:{tmp_path}/données}}",
    )
    assert (status, err) == (0, "")
    logs = [read_csv(file) for file in tmp_path.glob("données/**/metrics.csv")]
    rates = {rate for log in logs for rate in log["lr-Adam"].dropna()}
    assert len(rates) == 2 and all(1e-4 <= rate <= 1e-2 for rate in rates)

    (fold,) = tmp_path.glob("runs/*/folds/1_0")
    again = [f"model.weights={fold}", "trainer.max_epochs=0", f"output_dir={tmp_path}/again"]
    assert command(*one_fold, *again)[::2] == (0, "")
    first, second = (
        read_csv(next(folder.glob("runs/*/predictions.csv")))["p_left_hand"]
        for folder in (tmp_path, tmp_path / "again")
    )
    assert list(second) == pytest.approx(list(first), abs=1e-5)


def test_a_program_that_uses_hydra_itself_may_call_us(tmp_path):
    write(tmp_path, "theirs.yaml", "a: 1\n")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert load_config(["seed=2"]).seed == 2
        assert compose("theirs").a == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.name=eegnet", "Did you mean model=eegnet?"),
        ("model.name=xyz", "Did you mean model=NAME?"),
        ("dataset.name=PhysioNet", "Did you mean dataset=physionet?"),
        ("model=csp,eegnet", "several values. Sweep over them with -m model=csp,eegnet."),
        ("model=[csp,eegnet]", "There is no model [csp,eegnet]"),
        ("loss=[fixed,adamt]", "There is no loss [fixed,adamt]"),
        ("experiment=null", "There is no experiment null"),
        ("seed=range(3)", "-m 'seed=range(3)'"),
        ("-m model=glob(zz*)", "gives no value"),
        ("-m seed=interval(0,1)", "Use range("),
        ("protocol=transfer protocol.pretrain=[]", "'protocol.pretrain=[physionet]', or train"),
        ("protocol=transfer protocol.pretrain=openbmi", "not a list of datasets"),
        ("protocol=transfer protocol.pretrain=[openbm]", "Did you mean openbmi?"),
        ("~trainer.lrr", "Did you mean trainer.lr?"),
        ("~model", "needs a model"),
        ("~model._target_", "has no default. Leave out ~model._target_"),
        ("~protocol.name --origins", "choose another with protocol=NAME"),
        ("hydra.run.dir=x", "Use output_dir"),
        ("-m hydra/launcher=basic", "launcher=slurm"),
        ("hydra/sweeper=basic", "Add -m"),
        ("-m hydra/sweeper=absent", "There is no hydra/sweeper absent"),
        ("-m hydra.sweeper._target_=own.Sweeper", "Cannot start the sweeper"),
        ("inspect -m hydra/sweeper=basic", "hydra/sweeper=grid"),
        ("-cn absent", "--config-dir"),
        ("-p trainer.rate", "no key trainer.rate"),
        ("--cfg job --info", "Give one of them"),
        ("-sc install=csh", "bash, fish, zsh"),
    ],
)
def test_a_slip_gets_its_remedy(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    status, _, err = command(*arguments.split())
    assert status == 1 and message in err and err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_later_command_sees_each_change_to_the_files_that_an_earlier_one_merged(
    tmp_path, monkeypatch
):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"# @package _global_\n{text}")

    def seed(*overrides):
        return load_config(["experiment=mine", *overrides], tmp_path).seed

    write("experiment/mine.yaml", "defaults: [{optional /extra: a}, _self_]")
    write("extra/b.yaml", "seed: 5")
    assert (seed("seed=9"), seed()) == (9, 0)
    for value in (1, 2):
        write("extra/a.yaml", f"seed: {value}")
        assert seed() == value
    (tmp_path / "extra/a.yaml").unlink()
    assert seed() == 0
    write("experiment/mine.yaml", "defaults: [{optional /extra: '${oc.env:EXTRA}'}, _self_]")
    for option, value in (("a", 0), ("b", 5)):
        monkeypatch.setenv("EXTRA", option)
        assert seed() == value
