"""A decoder's networks as one ONNX model, checked against ONNX Runtime."""

import contextlib
import copy
import io
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mibench.data.lead_in import LEAD_SECONDS, leads_in
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.layers import use_plain_form
from mibench.models.base import Network
from mibench.storage import atomic

TOLERANCE = 1e-4


class _Probabilities(nn.Module):
    def __init__(self, networks: list[Network]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(use_plain_form(copy.deepcopy(each)) for each in networks)

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.stack([network(inputs).softmax(1) for network in self.networks]).mean(0)


def export_onnx(decoder: Decoder, path: Path) -> tuple[list[str], float]:
    """Write `path`. Returns the steps that make its input, and the largest difference found."""
    try:
        import onnx
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise MibenchError(
            f"Export needs {error.name}. Run pip install onnx onnxruntime onnxscript."
        ) from error
    networks = [member.model for member in decoder.members if isinstance(member.model, Network)]
    if len(networks) < len(decoder.members):
        raise MibenchError(
            "This decoder holds a classical model, which has no ONNX form. Use `mibench predict` "
            "or mibench.load_decoder, or train a network alone."
        )
    if decoder.adapts:
        raise MibenchError(
            "This decoder adapts to each session's trials, which an ONNX model cannot do. Use "
            "`mibench predict` or mibench.load_decoder."
        )
    unit_scale = decoder.preprocess.zscore or decoder.preprocess.aligned
    shape = (5, decoder.shape.n_chans, decoder.shape.n_times)
    signals = np.random.default_rng(0).standard_normal(shape, np.float32) * (1 if unit_scale else 5)
    inputs = networks[0].transform(signals)
    model = _convert(_Probabilities(networks).eval(), torch.from_numpy(inputs[:3]))
    steps = input_steps(decoder, networks[0], inputs.shape[1:])
    described = {"classes": decoder.classes, "input": steps, "provenance": decoder.provenance}
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})

    session = onnxruntime.InferenceSession(model.SerializeToString())
    found = session.run(None, {"inputs": inputs})[0]
    difference = float(np.abs(found - decoder.score_trials(signals)).max())
    if not difference <= TOLERANCE:
        raise MibenchError(
            f"ONNX Runtime differs from the decoder by {difference:.2g}, so nothing was written. "
            "Use mibench.load_decoder for this model."
        )
    with atomic(path) as draft:
        draft.write_bytes(model.SerializeToString())
    return steps, difference


def _convert(module: nn.Module, example: Tensor) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            program = torch.onnx.export(
                module,
                (example,),
                input_names=["inputs"],
                output_names=["probabilities"],
                dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            cause = str(error.__cause__ or error).strip().partition("\n")[0]
            raise MibenchError(
                f"PyTorch cannot export this model ({cause}). Use mibench.load_decoder for it."
            ) from error
    assert program is not None
    return program.model_proto


def input_steps(decoder: Decoder, network: Network, shape: tuple[int, ...]) -> list[str]:
    """How to make the model's input from a recording, in order."""
    steps, n_times = decoder.preprocess, decoder.shape.n_times
    lines = [
        f"Take the channels {', '.join(decoder.ch_names)}, in microvolts, from {steps.tmin:g} to "
        f"{steps.tmin + decoder.duration:g} s after the cue."
    ]
    if steps.notch:
        lines.append(f"Stop {steps.notch:g} ± 1 Hz (Butterworth, order 4, zero phase).")
    lines.append(f"Resample by FFT to {steps.sfreq:g} Hz, which gives {n_times} samples.")
    if steps.band and any(steps.band):
        low, high = steps.band[0] or 0, steps.band[1] or steps.sfreq / 2
        phase = "causal" if steps.causal else "zero phase"
        lines.append(f"Pass {low:g}-{high:g} Hz (Butterworth, order {steps.order}, {phase}).")
    if leads_in(steps):
        lines.append(f"Start those steps up to {LEAD_SECONDS:g} s early, and cut that part off.")
    if steps.average_reference:
        lines.append("Subtract the mean of these channels.")
    if steps.zscore:
        lines.append("Z-score each channel of each trial.")
    if steps.aligned:
        trials = "trials so far" if steps.align_online else "trials"
        lines.append(f"Whiten by the {steps.align} mean covariance of the session's {trials}.")
    if bands := getattr(network, "bands", None):
        listed = ", ".join(f"{low:g}-{high:g}" for low, high in bands)
        lines.append(f"Split into {listed} Hz (Butterworth, order 5, zero phase).")
        if len(shape) == 2:
            lines.append("Take the log-variance of each channel (rows) in each band (columns).")
    return [*lines, f"Give float32 of shape (batch, {', '.join(map(str, shape))}) as `inputs`."]
