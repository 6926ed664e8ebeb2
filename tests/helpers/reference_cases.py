"""The small studies and files whose results are recorded in `reference_results.json`.

A case's name starts with the component that it checks, or with that component's kind. Its result
holds text, which must stay equal, and numbers, which may differ by a processor's rounding.
"""

import json
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import mne
import numpy as np
import recordings
import recordings_varied  # noqa: F401  (adds its cases)
import standins
from advice import read_following_advice

from mibench.config import CONF_DIR, load_config
from mibench.protocols import PROTOCOLS
from mibench.runs.schedule import Cell, Schedule
from mibench.runs.study import load_config_trials

SMALL = """dataset.n_subjects=3 dataset.n_trials=16 dataset.effect=0.4 preprocess.tmin=0
preprocess.tmax=1 test_subjects=[1] folds=[0] trainer.max_epochs=2 trainer.batch_size=6"""
# Adam turns the rounding of a zero gradient into a whole step, and Adadelta does not. So Adam is
# recorded with `PLAIN` alone, which has no such gradient.
STEADY = "trainer.optimizer=adadelta trainer.lr=0.3 finetune.lr=0.3"
PLAIN = "model=reference_plain trainer.lr=0.03 finetune.lr=0.03 trainer.max_epochs=4"
STEP_BY_STEP = f"{PLAIN} trainer.lr=0.3 trainer.max_epochs=12"
SIZES = {
    "resnet": "model.n_filters=4",
    "fbcsp": "dataset.n_trials=80",  # with few trials, rounding breaks ties between features
    "gradapprox": "trainer.max_epochs=6 trainer.lr=1 dataset.n_trials=40 dataset.effect=0.9",
    "sklearn": "model.steps=[{_target_:mne.decoding.CSP},{_target_:sklearn.svm.SVC}]",
    "dann": "protocol=loso",
    "coral": "protocol=loso loss.weights.domain=100",
    "incep_eegnet": "model.f1=4",
    "eegsym": "model.n_filters=8",
    "min2net_v2": "preprocess.channels=sensorimotor",
}
PLAIN_MODEL = """
from torch import nn

class Plain(nn.Module):
    def __init__(self, n_chans, n_classes):
        super().__init__()
        self.mix, self.head = nn.Conv1d(n_chans, 4, 3), nn.Linear(4, n_classes)

    def forward(self, x):
        return self.head(self.mix(x / 10).square().mean(-1).log())
"""
PROTOCOL_SIZES = {
    "subject_independent": "protocol.n_folds=2 dataset.n_subjects=6",
    "kfold": "protocol.n_folds=3 folds=null",
    "holdout": "protocol.test_size=0.3",
    "calibration": "protocol.n_trials=10",
    "cross_session": "folds=null",
    "cross_run": "folds=null",
    "splitter": "protocol.cv={_target_:sklearn.model_selection.StratifiedKFold} folds=null",
    "transfer": "protocol.pretrain=[{dataset:simulated,n_subjects:1,n_trials:16,seed:1}]",
}
NOISE = "{_target_:braindecode.augmentation.GaussianNoise,probability:0.5,std:3}"
OTHER_STUDIES = {
    "scoring three classes": "model=csp dataset.n_classes=3",
    "training seed": f"{PLAIN} seed=3",
    "model pruned branches": f"model=wmb model.keep=1 model.backbone=shallow_convnet {STEADY}",
    "model with delays": "model=tangent_space model.n_delays=1 model.bands=[[8,13],[13,30]]",
    "model extended bank": "model=sfbcsp dataset.n_trials=40 preprocess.edges=extend",
    "model extended bands": "model=tangent_space model.bands=[[8,13]] preprocess.edges=extend",
    "model extended network": f"model=fbcnet {STEADY} preprocess.edges=extend",
    "training cosine": f"{PLAIN} trainer.schedule=cosine trainer.monitor=last validation=if_needed",
    "training inverse schedule": f"{PLAIN} trainer.schedule=inverse trainer.weight_decay=0.1",
    "training plateau": f"{STEP_BY_STEP} trainer.schedule=plateau trainer.plateau_patience=1",
    "training early stopping": f"{STEP_BY_STEP} trainer.patience=2 trainer.monitor=accuracy",
    "training averaged epochs": f"{PLAIN} trainer.average_epochs=2 trainer.optimizer=adamw",
    "training balanced batches": f"{PLAIN} trainer.balanced=true trainer.gradient_clip_val=0.1",
    "training class weights": f"{PLAIN} loss.class_weights=true dataset.n_trials=15",
    "fine-tuning": f"{PLAIN} protocol=multi_source finetune.enabled=true finetune.head_epochs=1",
    "fine-tuning classical": "model=csp protocol=multi_source finetune.enabled=true",
    "augmentation": f"{PLAIN} augment.recombine=0.5 augment.shift=0.5 augment.mirror=0.5",
    "augmentation classical": "model=csp augment.eegsym=0.5",
    "augmentation step": f"{PLAIN} augment.steps=[{NOISE}]",
    "prediction": "model=csp predict.mirror=true predict.recenter=true",
    "steps spatial": "model=csp preprocess.steps=[{_target_:mibench.steps.Laplacian},"
    "{_target_:mibench.steps.ChannelSelection,n_chans:4}]",
    "steps eog": "model=csp preprocess.align=euclidean preprocess.channels=[C3,Cz,C4] "
    "preprocess.steps=[{_target_:mibench.steps.EOGRegression,eog:[F7,F8]}]",
    "ensemble": f"{PLAIN} ensemble.seeds=2 ensemble.folds=2",
    "search": f"{PLAIN} search={{trainer.lr:[0.001,0.03]}}",
    "rejection": "model=csp preprocess.reject=55 dataset.n_trials=24",
}
PREPROCESSING = {
    "preprocessing default": "",
    "preprocessing notch": "preprocess.notch=50 preprocess.band=null preprocess.sfreq=128",
    "preprocessing causal": "preprocess.causal=true preprocess.order=3 preprocess.band=[0.5,40]",
    "preprocessing standardised": "preprocess.average_reference=true preprocess.zscore=true",
    "preprocessing extended": "preprocess.edges=extend",
    "preprocessing extended notch": "preprocess.edges=extend preprocess.notch=50",
    "preprocessing extended causal": "preprocess.edges=extend preprocess.causal=true",
    "alignment euclidean": "preprocess.align=euclidean",
    "alignment riemann": "preprocess.align=riemann",
    "alignment online": "preprocess.align=euclidean preprocess.align_online=true",
}
LAYOUTS = """fieldtrip_epochs fieldtrip_continuous subjects_in_one_csv openvibe_csv emotiv_csv
unicorn_csv channels_as_rows_csv row_per_trial_csv train_test_in_one_mat openbci_gui6_txt
gdf_with_label_files bnci_runs_mat bbci_cnt_mrk_mat biosig_header_mat trigger_row_npy
events_beside_edf labrecorder_xdf bci2000_dat brainflow_csv emotiv_edf mind_monitor_csv
eeglab_epochs_struct mne_events_in_npz"""
SCORES = """accuracy f1 kappa f1_macro balanced_accuracy auc log_loss val_accuracy val_log_loss
n_train n_validation n_test n_epochs"""
PUBLIC = {
    "openbmi": (standins.write_openbmi, 1),
    "physionet": (standins.write_physionet, 1),
    "bci_iv_2a": (standins.write_2a, 1),
    "bci_iv_2b": (standins.write_2b, 9),
    "smr_bci": (standins.write_smr, 14),
    "high_gamma": (standins.write_high_gamma, 1),
    "bci_iii_iva": (standins.write_iva, 2),
    "ofner2017": (standins.write_ofner, 1),
    "cho2017": (standins.write_cho, 1),
    "kaya2018": (standins.write_kaya, 2),
    "stieger2021": (standins.write_stieger, 1),
}


@dataclass(frozen=True)
class Case:
    overrides: Callable[[Path], list[str]]  # writes any files into the folder that it is given
    trains: bool  # otherwise, the result is the prepared trials
    is_exact: bool = False  # its trials are the same on every processor, and so are its digests

    def compose(self, folder):
        """Write the case's files, and return its config. All cases can share one `folder`."""
        (folder / "model").mkdir(parents=True, exist_ok=True)
        if not (folder / "reference_plain.py").exists():
            (folder / "reference_plain.py").write_text(PLAIN_MODEL)
            (folder / "model/reference_plain.yaml").write_text("_target_: reference_plain.Plain")
        with _quietly():
            words = [*self.overrides(folder), f"output_dir={folder}", "tracking.enabled=false"]
        return load_config(list({word.partition("=")[0]: word for word in words}.values()), folder)

    def result(self, config):
        with _quietly():
            if not self.trains:
                return trials_result(load_config_trials(config))
            cell = Cell(config)
            errors = [outcome.error for outcome in Schedule([cell]).execute() if outcome.error]
        assert not errors, errors
        return study_result(cell.stored, self.is_exact)


@contextmanager
def _quietly():
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        yield


def study_result(run, is_exact):
    fold = run.fold_folder(*run.finished[0])
    result = {
        "settings digest": run.method.recipe,
        "split": json.dumps(json.loads((fold / "split.json").read_text("utf-8"))),
        "labels": "".join(label[0] for label in run.predictions["label"]),
        "probabilities": run.predictions.filter(like="p_").iloc[:, 1:].to_numpy(),
        "scores": run.scores[SCORES.split()].to_numpy(),
    }
    if len(run.history):
        result["losses"] = run.history.filter(regex="^(train|val)_loss$|^weight_|^lr$").to_numpy()
    if is_exact:
        result["run digest"], result["fold digest"] = run.info["key"], run.records[0]["key"]
        result["data digests"] = json.dumps([run.info["identity"], run.info["origins"]])
        result["trial name"] = run.trial_name("1", 0)
    return result


def trials_result(trials):
    signals = np.asarray(trials.signals, dtype=float)
    columns = trials.subject, trials.session, trials.run, trials.is_test
    parts = ["/".join(map(str, row)) for row in zip(*columns, strict=True)]
    # Every sample moves these sums, and its place matters.
    weights = np.random.RandomState(0).standard_normal((12, signals.size))
    return {
        "shape": str(signals.shape),
        "channels": " ".join(trials.ch_names),
        "classes": " ".join(trials.classes),
        "labels": "".join(map(str, trials.labels)),
        "parts": " ".join(f"{part}:{parts.count(part)}" for part in dict.fromkeys(parts)),
        "onsets": np.nan_to_num(trials.onset[:6], nan=-1),
        "amplitude": np.log([signals.std()]),
        "sums": weights @ signals.ravel() / np.linalg.norm(signals),
    }


def _simulated(line, _):
    return f"{SMALL} finetune.max_epochs=2 {line}".split()


def _as_recorded(sfreq):
    return ["preprocess.band=null", f"preprocess.sfreq={sfreq}"]


def _layout(name, folder):
    truth = recordings.CASES[name](folder / name)
    path, n_remedies = truth["path"], truth.get("n_remedies", 0)
    settings = read_following_advice(path, truth["settings"], n_remedies)[1]
    return [*settings, *_as_recorded(truth["sfreq"])]


def _through_mne(suffix, folder):
    signals, onsets, classes = recordings.continuous(3, 128)
    raw = mne.io.RawArray(signals * 1e-6, mne.create_info(recordings.THREE, 128, "eeg"))
    raw.set_annotations(mne.Annotations(onsets / 128, 0, [f"Stimulus/S  {c + 1}" for c in classes]))
    file = folder / suffix / f"a_raw.{suffix}"
    file.parent.mkdir(exist_ok=True)
    (raw.save if suffix == "fif" else raw.export)(file, overwrite=True)
    events = "dataset.events={left:'Stimulus/S  1',right:'Stimulus/S  2'}"
    return ["dataset=files", f"dataset.path={file}", events, *_as_recorded(128)]


def _public(name, folder):
    write, subject = PUBLIC[name]
    write(folder / "public", [subject])
    where = [f"dataset={name}", f"data_dir={folder / 'public'}", f"subjects=[{subject}]"]
    return [*where, *_as_recorded(100 if name == "bci_iii_iva" else standins.SFREQ)]


def _whole_numbers(folder):
    signals = np.random.RandomState(0).randint(-20, 20, (3, 4200))
    cues = {"onsets": 100 * np.arange(1, 41), "labels": 1 + np.arange(40) % 2}
    file = folder / "whole/1.npz"
    file.parent.mkdir(exist_ok=True)
    np.savez(file, data=signals * 1.0, **cues, sfreq=100, ch_names=recordings.THREE)
    data = ["dataset=files", f"dataset.path={file}", "dataset.events={left:1,right:2}"]
    data.append("dataset.onset_unit=samples0")
    return [*data, *_as_recorded(100), "model=csp", "preprocess.tmax=1", "folds=[0]"]


def _with_pop(line, folder, gains=(1, 1)):
    """Two sessions of epochs, each with one electrode pop and two trials times `gains`."""
    (folder / "pop").mkdir(exist_ok=True)
    for session in (1, 2):
        signals = 10 * np.random.RandomState(session).standard_normal((24, 3, 100))
        signals[::2, 0] *= 1.3
        signals[3, 0, 40:50] += 1000
        signals[[5, 7], 1] *= np.array(gains)[:, None]
        np.savez(folder / f"pop/1_{session}.npz", X=signals, y=np.arange(24) % 2)
    data = ["dataset=files", f"dataset.path={folder / 'pop'}", "dataset.sfreq=100"]
    data += ["dataset.pattern={subject}_{session}.npz", "dataset.ch_names=[C3,Cz,C4]"]
    return [*data, *_as_recorded(100), "preprocess.align=euclidean", *line.split()]


def _studies():
    for file in sorted((CONF_DIR / "model").glob("*.yaml")):
        yield f"model {file.stem}", f"model={file.stem} {STEADY} {SIZES.get(file.stem, '')}"
    for file in sorted((CONF_DIR / "loss").glob("*.yaml")):
        size = SIZES.get(file.stem, "")
        yield f"loss {file.stem}", f"model=min2net loss={file.stem} {STEADY} {size}"
    for name in PROTOCOLS:
        yield f"protocol {name}", f"{PLAIN} protocol={name} {PROTOCOL_SIZES.get(name, '')}"
    yield from OTHER_STUDIES.items()


CASES = {name: Case(partial(_simulated, line), trains=True) for name, line in _studies()}
CASES["dataset digests"] = Case(_whole_numbers, trains=True, is_exact=True)
CASES["alignment pop"] = Case(partial(_with_pop, "preprocess.align_online=true"), trains=False)
CASES["alignment threshold"] = Case(partial(_with_pop, "", gains=(4.4, 5.8)), trains=False)
REJECTING = "model=csp folds=[0] preprocess.reject=300"
CASES["rejection aligned"] = Case(partial(_with_pop, REJECTING), trains=True)
for name, line in PREPROCESSING.items():
    CASES[name] = Case(partial(_simulated, line), trains=False)
for name in LAYOUTS.split():
    CASES[f"dataset {name}"] = Case(partial(_layout, name), trains=False)
for name in ("fif", "vhdr", "set"):
    CASES[f"dataset {name}"] = Case(partial(_through_mne, name), trains=False)
for name in PUBLIC:
    CASES[f"dataset {name}"] = Case(partial(_public, name), trains=False)
