"""An augmentation that gives each channel of each trial a random gain."""


def my_augmentation(signals, labels, rng, spread=0.1):
    """`signals` is float32 (n_trials, n_chans, n_times). Draw random numbers only from `rng`."""
    gains = rng.uniform(1 - spread, 1 + spread, (*signals.shape[:2], 1))
    return (signals * gains).astype(signals.dtype), labels
