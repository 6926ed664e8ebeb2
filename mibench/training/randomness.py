"""The global random generators, from which layers and users' code draw."""

# ruff: noqa: NPY002
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


@contextmanager
def seeded(seed: int, with_torch: bool = True) -> Iterator[None]:
    """Seed them all, and afterwards give the caller its own back.

    Without `with_torch`, PyTorch's is left out unless something has imported it.
    """
    with ExitStack() as undo:
        if with_torch or "torch" in sys.modules:
            import torch

            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.manual_seed(seed)
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(random.setstate, random.getstate())
        np.random.seed(seed)
        random.seed(seed)
        yield
