"""Every built-in network and loss rule, with a task small enough for a step or two."""

from functools import cache

import yaml
from fitting import task_of
from studies import noise_trials

from mibench.config import CONF_DIR, load_config
from mibench.losses.weighting import RULES
from mibench.models.build import is_classical

_FILES = sorted((CONF_DIR / "model").glob("*.yaml"))
_MODELS = {file.stem: yaml.safe_load(file.read_text("utf-8"))["model"] for file in _FILES}
NETWORKS = [name for name in _MODELS if name != "braindecode" and not is_classical(_MODELS[name])]
NETWORKS += [f"min2net loss={rule}" for rule in RULES if rule != "fixed"]
_SMALL = "trainer.batch_size=4 trainer.balanced=false augment.eegsym=0"
_SMALLER = {
    "resnet": "model.n_filters=4",
    "incep_eegnet": "model.f1=4",
    "eegsym": "model.n_filters=8",
}


@cache
def small_problem(name, amplitude=1):
    """The config of one of `NETWORKS`, and its task."""
    config = load_config(f"model={name} {_SMALL} {_SMALLER.get(name, '')}".split())
    signals = noise_trials(3).signals
    trials = noise_trials(3, signals=amplitude * signals.repeat(2, axis=2))
    return config, task_of("multi_source" if name == "wmb" else "subject_dependent", trials)
