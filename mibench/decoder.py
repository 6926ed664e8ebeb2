"""A trained model with all that is needed to use it, and its folder on disk."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from mibench.code import load_code
from mibench.data.align import align
from mibench.data.epoching import cut_trials
from mibench.data.source import Recording
from mibench.errors import MibenchError
from mibench.models.build import Shape, build_model
from mibench.settings import Preprocess
from mibench.storage import atomic, read_json, write_json

if TYPE_CHECKING:
    from mne import BaseEpochs

    from mibench.models.base import Network
    from mibench.models.classical import Classical

DECODER_FORMAT = 1
FEWEST_TO_ALIGN = 8  # trials; whitening by fewer removes much of what tells their classes apart


@dataclass(frozen=True)
class Member:
    config: dict[str, Any]
    model: "Network | Classical"


@dataclass(frozen=True)
class Decoder:
    """One model, or several whose probabilities are averaged."""

    members: list[Member]
    shape: Shape
    classes: list[str]
    preprocess: Preprocess
    sources: list[str] = field(default_factory=list)  # the subject of each source domain
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def ch_names(self) -> list[str]:
        return self.shape.ch_names

    @property
    def duration(self) -> float:
        """A trial's length in seconds."""
        return self.shape.n_times / self.shape.sfreq

    def predict_proba(
        self,
        epochs: "np.ndarray | BaseEpochs",
        sfreq: float | None = None,
        ch_names: list[str] | None = None,
        tmin: float | None = None,
        reference: "np.ndarray | BaseEpochs | None" = None,
    ) -> np.ndarray:
        """Probabilities (n_trials, n_classes) of unprocessed trials from one session.

        Takes MNE Epochs, or microvolts (n_trials, n_chans, n_samples) at `sfreq` Hz whose first
        sample is `tmin` seconds from the cue. By default, an array has the decoder's channels and
        starts where its window does.

        A decoder that aligns does so by `epochs` and by `reference`: earlier trials of the same
        session, in the same form and of all classes.
        """
        if reference is not None and not self.preprocess.aligned:
            raise MibenchError("This decoder does not align its trials. Leave out reference.")
        tmin = self.preprocess.tmin if tmin is None else tmin
        strict = self.preprocess.model_copy(update={"bad_trials": "error"})

        def cut(trials: "np.ndarray | BaseEpochs") -> np.ndarray:
            recording = Recording.from_epochs(trials, sfreq, ch_names or self.ch_names, tmin)
            return cut_trials(recording, self.ch_names, strict).signals

        signals = cut(epochs)
        session = signals if reference is None else np.concatenate([cut(reference), signals])
        return self.score_trials(self.align(session)[-len(signals) :])

    def align(self, session: np.ndarray) -> np.ndarray:
        """One session's filtered trials (n_trials, n_chans, n_times), aligned as in training."""
        if self.preprocess.aligned and len(session) < FEWEST_TO_ALIGN:
            raise MibenchError(
                f"This decoder aligns a session by its own trials, which takes {FEWEST_TO_ALIGN} "
                f"or more of all classes, and it got {len(session)}. Give the whole session at "
                "once; in Python, pass its earlier trials as reference=..."
            )
        return align(session, self.preprocess)

    def predict(self, epochs: "np.ndarray | BaseEpochs", **description: Any) -> np.ndarray:
        """Class names (n_trials,). Takes what `predict_proba` takes."""
        return np.array(self.classes)[self.predict_proba(epochs, **description).argmax(axis=1)]

    def score_trials(self, signals: np.ndarray) -> np.ndarray:
        """Probabilities (n_trials, n_classes) of trials that are already preprocessed."""
        return np.mean([member.model.predict_proba(signals) for member in self.members], axis=0)

    def _signature(self) -> np.ndarray:
        """Log-probabilities of some noise, to see later that the code still does the same."""
        shape = (2, self.shape.n_chans, self.shape.n_times)
        noise = np.random.RandomState(0).standard_normal(shape).astype(np.float32)
        return np.log(self.score_trials(noise).clip(1e-30))

    def save(self, folder: str | Path) -> None:
        description = {
            "format": DECODER_FORMAT,
            "models": [member.config for member in self.members],
            "shape": asdict(self.shape),
            "classes": self.classes,
            "preprocess": self.preprocess.model_dump(mode="json"),
            "sources": self.sources,
            "provenance": self.provenance,
        }
        if _own_targets([member.config for member in self.members]):
            signature = self._signature()
            if np.array_equal(signature, self._signature()):  # else it draws at random
                description["signature"] = signature.tolist()
        with atomic(Path(folder).expanduser()) as draft:
            write_json(draft / "decoder.json", description)
            for index, member in enumerate(self.members):
                (draft / f"weights{index}.safetensors").write_bytes(save(member.model.arrays()))

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a decoder's folder, or a fold's. Nothing in it is unpickled."""
        folder = Path(folder).expanduser()
        if (folder / "decoder").is_dir():
            folder /= "decoder"
        if not (folder / "decoder.json").is_file():
            raise MibenchError(
                f"{folder} holds no decoder.json. Give a decoder's folder, such as "
                "outputs/runs/<run>/folds/<subject>_<fold>/decoder."
            )
        description = read_json(folder / "decoder.json", DECODER_FORMAT)
        shape = Shape(**description["shape"])
        if own := _own_targets(description["models"]):
            load_code(own)
        members = [Member(config, build_model(config, shape)) for config in description["models"]]
        for index, member in enumerate(members):
            file = folder / f"weights{index}.safetensors"
            try:
                member.model.load_arrays(load(file.read_bytes()))
            except (OSError, SafetensorError, RuntimeError) as error:
                raise MibenchError(
                    f"{file} is missing, damaged or of another model ({error}). Copy the "
                    "decoder's whole folder again."
                ) from error
        decoder = cls(
            members,
            shape,
            description["classes"],
            Preprocess.parse(description["preprocess"], "preprocess"),
            description["sources"],
            description["provenance"],
        )
        then = description.get("signature")
        if then and not np.allclose(decoder._signature(), then, rtol=0.02, atol=0.02):
            raise MibenchError(
                f"The code of {own[0]} has changed since {folder} was trained, and would now "
                "predict otherwise. Restore that code (the fold's fold.json names its git commit), "
                "or train again."
            )
        return decoder


def _own_targets(configs: list[dict[str, Any]]) -> list[str]:
    targets = (config.get("_target_", "") for config in configs)
    return [target for target in targets if not target.startswith("mibench.")]
