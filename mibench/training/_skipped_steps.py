"""Notices when `16-mixed` keeps skipping steps, which leaves a network untrained in silence.

PyTorch multiplies the loss by a scale, which starts at 2**16. Where a gradient is not finite, it
skips the step and halves the scale. A few such steps are normal, above all at the start.
"""

from typing import Any, NoReturn

import lightning.pytorch as lightning

from mibench.errors import DivergedError

MOST_SKIPPED = 20  # more than the scale has recovered from, whether in a row or not


class SkippedSteps(lightning.Callback):
    def on_fit_start(self, trainer: lightning.Trainer, network: Any) -> None:
        self.scaler = network.loss_scaler = getattr(trainer.precision_plugin, "scaler", None)
        # Lightning restores the scale of an interrupted stage only after this.
        self.first_scale = self.scaler.get_scale() if self.scaler else 1.0

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if self._has_skipped(MOST_SKIPPED):
            _diverge(f"{MOST_SKIPPED} steps up to epoch {trainer.current_epoch + 1}")

    def on_train_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.global_step and self._has_skipped(trainer.global_step):
            _diverge("all steps")

    def _has_skipped(self, n_steps: int) -> bool:
        if not self.scaler:
            return False
        return self.scaler.get_scale() <= self.first_scale * 0.5**n_steps


def _diverge(steps: str) -> NoReturn:
    raise DivergedError(
        f"The gradients were NaN or infinite in half precision, so {steps} were skipped. Set "
        "trainer.precision to bf16-mixed or 32."
    )
