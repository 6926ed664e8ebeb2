"""A study's trials as the electrodes gave them, before anything mixes or scales the channels."""

from collections.abc import Callable

import numpy as np

from mibench.data._chain import Chain, before_steps
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs.study import load_config_trials
from mibench.settings import Config


def electrode_signals(
    config: Config,
    trials: Trials,
    chain: Chain,
    load: Callable[[Config], Trials] = load_config_trials,
) -> np.ndarray:
    """Microvolts of `chain.inputs`, in the rows of `trials`. `chain` and the alignment follow."""
    steps = config.preprocess
    if not (steps.steps or steps.aligned or steps.average_reference or steps.zscore):
        return trials.signals
    plain = {"steps": [], "average_reference": False, "zscore": False}
    plain |= {"align": "none", "align_online": False, "channels": chain.inputs, "exclude": []}
    unmixed = before_steps(steps).model_copy(update=plain)
    found = load(config.model_copy(update={"preprocess": unmixed}))
    if not np.array_equal(found.name, trials.name):
        raise MibenchError("The data have changed since the run. Run its command again.")
    return found.signals


def chain_or_empty(config: Config, trials: Trials, chain: Chain | None) -> Chain:
    """A decoder's `chain`, or else one without steps, which only references and scales."""
    return chain or Chain.of(config.preprocess, trials.picked, trials.eog, trials.signals.shape[-1])
