"""A trained model with all that is needed to use it, and its folder on disk."""

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from mibench._defaults import FIRST, with_changed_defaults
from mibench._notes import Note
from mibench.code import load_code
from mibench.code._modules import is_ours
from mibench.data._chain import Chain
from mibench.data.align import FEWEST_TO_ALIGN, Reference, align, covariances_of, without_artefacts
from mibench.data.channels import hemispheres, mirrored_labels, pick_needed
from mibench.data.epoching import cut_trials, sliding
from mibench.data.source import Recording
from mibench.data.stream import AlignBy, Stream
from mibench.errors import MibenchError
from mibench.models.build import Shape, build_model
from mibench.settings import Predict, Preprocess, targets_in
from mibench.storage import atomic, file_sha256, read_json, remove_folder, write_json

if TYPE_CHECKING:
    from mne import BaseEpochs
    from mne.io import BaseRaw

    from mibench.models.base import Network
    from mibench.models.classical import Classical

DECODER_FORMAT = 2
ADAPTED = Note("adapted")  # a mark, in the provenance and on a run
STREAM_STEP = 0.1  # seconds
UNLIKE_SCALE = 8  # amplitudes differ less between people and sessions
_FINGERPRINTS = "fingerprints.npy"
_SAVED_FILE = re.compile(rf"decoder\.json|weights\d+\.safetensors|step\d+\.skops|{_FINGERPRINTS}")


@dataclass(frozen=True)
class Member:
    config: dict[str, Any]
    model: "Network | Classical"


@dataclass(frozen=True)
class Decoder:
    """A trained model with its preprocessing, or several whose probabilities are averaged.

    Attributes
    ----------
    classes : list of str
        The class names, in the order of the probabilities.
    ch_names : list of str
        The channels that it reads. Those that its models get are `shape.ch_names`.
    duration : float
        The length of a trial, in seconds.
    preprocess : Preprocess
        The `preprocess.*` settings that it was trained with, and applies.
    provenance : dict
        The run, library versions and data that made it.
    """

    members: list[Member]
    shape: Shape
    classes: list[str]
    preprocess: Preprocess
    sources: list[str] = field(default_factory=list)  # the subject of each source domain
    provenance: dict[str, Any] = field(default_factory=dict)
    reference: Reference | None = None  # where a running alignment starts
    # Sorted uint64 digests of all the trials that it learned from; None if they are not known.
    fingerprints: np.ndarray | None = field(default=None, compare=False, repr=False)
    prediction: Predict = field(default_factory=Predict)
    chain: Chain | None = None  # its `preprocess.steps`

    @property
    def ch_names(self) -> list[str]:
        return self.chain.inputs if self.chain else self.shape.ch_names

    @property
    def duration(self) -> float:
        """A trial's length in seconds."""
        return self.shape.n_times / self.shape.sfreq

    @property
    def adapts(self) -> bool:
        """Whether it takes the trials that it is given as one session, and adapts to them.

        It does not adapt to fewer than `FEWEST_TO_ALIGN`, as in a stream.
        """
        by_model = (getattr(member.model, "adapts_to_sessions", False) for member in self.members)
        return self.prediction.recenter or any(by_model)

    def predict_proba(
        self,
        epochs: "np.ndarray | BaseEpochs",
        sfreq: float | None = None,
        ch_names: list[str] | None = None,
        tmin: float | None = None,
        reference: "np.ndarray | BaseEpochs | None" = None,
        online: bool = False,
    ) -> np.ndarray:
        """The class probabilities of unprocessed trials from one session.

        Parameters
        ----------
        epochs : mne.Epochs, or array of shape (n_trials, n_chans, n_samples)
            An array is in microvolts.
        sfreq : float, optional
            The sampling rate of an array, in Hz.
        ch_names : list of str, optional
            The channels of an array. By default, they are the decoder's.
        tmin : float, optional
            The time of an array's first sample, in seconds from the cue. By default, it is the
            start of the decoder's window.
        reference : mne.Epochs or array, optional
            Earlier trials of the same session, in the same form and of all classes. A decoder that
            aligns or adapts does so by these and by `epochs`.
        online : bool
            If true, no trial depends on a later one and nothing adapts. The alignment starts from
            `reference`, or else from the decoder's own.

        Returns
        -------
        array of shape (n_trials, n_classes)
            The columns are in the order of `classes`.
        """
        if reference is not None and not (self.preprocess.aligned or (self.adapts and not online)):
            raise MibenchError("This decoder does not align its trials. Leave out reference.")
        tmin = self.preprocess.tmin if tmin is None else tmin
        strict = self.preprocess.model_copy(update={"bad_trials": "error"})

        def cut(trials: "np.ndarray | BaseEpochs") -> np.ndarray:
            recording = Recording.from_epochs(trials, sfreq, ch_names or self.ch_names, tmin)
            found = cut_trials(recording, self.ch_names, strict, then=self.chain)
            for note in found.notes:
                warnings.warn(note, stacklevel=3)
            return found.signals

        signals = cut(epochs)
        if online and reference is None:
            return self.score_online(signals)
        if online:
            start = Reference.of(covariances_of(cut(reference)), self.preprocess)
            return replace(self, reference=start).score_online(signals)
        session = signals if reference is None else np.concatenate([cut(reference), signals])
        if self.adapts:
            return self.score_trials(self.align(session))[-len(signals) :]
        return self.score_trials(self.align(session)[-len(signals) :])

    def align(self, session: np.ndarray) -> np.ndarray:
        """One session's filtered trials (n_trials, n_chans, n_times), aligned as in training."""
        if self.preprocess.aligned and len(session) < FEWEST_TO_ALIGN:
            raise MibenchError(
                "This decoder aligns a session by that session's trials. It needs "
                f"{FEWEST_TO_ALIGN} or more trials, covering all classes, but it got "
                f"{len(session)}. Give the whole session at once; in Python, pass its earlier "
                "trials as reference=..."
            )
        return align(session, self.preprocess)

    def predict(self, epochs: "np.ndarray | BaseEpochs", **description: Any) -> np.ndarray:
        """The class name of each trial. It takes the same arguments as `predict_proba`."""
        return np.array(self.classes)[likeliest(self.predict_proba(epochs, **description))]

    def score_trials(self, signals: np.ndarray) -> np.ndarray:
        """Probabilities (n_trials, n_classes) of trials that are already preprocessed."""
        probabilities = self._mean_of_members(signals)
        if self.prediction == Predict():
            return probabilities
        logits = np.log(probabilities.clip(1e-300))
        if self.prediction.mirror:
            channels, classes = mirror_image(self.shape.ch_names, self.classes)
            mirrored = self._mean_of_members(signals[:, channels])[:, classes]
            logits = (logits + np.log(mirrored.clip(1e-300))) / 2
        logits -= logits.mean(axis=1, keepdims=True)
        if self.prediction.recenter and len(signals) >= FEWEST_TO_ALIGN:
            logits -= np.median(logits, axis=0)
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def _mean_of_members(self, signals: np.ndarray) -> np.ndarray:
        return np.mean([member.model.predict_proba(signals) for member in self.members], axis=0)

    def score_online(self, session: np.ndarray) -> np.ndarray:
        """Probabilities of a session's filtered trials, each from itself and earlier ones alone."""
        steps = self.preprocess.model_copy(update={"align_online": True})
        aligned = align(session, steps, self.reference)
        return np.concatenate([self.score_trials(trial[None]) for trial in aligned])

    def stream(
        self,
        sfreq: float,
        ch_names: Sequence[str] | None = None,
        step: float | None = STREAM_STEP,
        cues: Iterable[float] | None = None,
        align_by: AlignBy | None = None,
    ) -> Stream:
        """Predict as the signal arrives.

        Parameters
        ----------
        sfreq : float
            The amplifier's sampling rate, in Hz.
        ch_names : list of str, optional
            The amplifier's channels. By default, they are the decoder's.
        step : float or None
            The seconds between two predictions of the latest window.
        cues : iterable of float, optional
            Times, in seconds from the first sample, whose windows are predicted too.
        align_by : {"cues", "signal"}, optional
            What the running alignment learns from. By default, it learns from the cues' windows if
            `cues` is given, even empty, and otherwise from all of the signal.

        Returns
        -------
        Stream
            Its `push` takes raw microvolts of shape (n_chans, n_samples).
        """
        stream = Stream(
            self.score_trials,
            len(self.classes),
            self.ch_names,
            self.preprocess,
            self.reference,
            self.scale_notes,
            sfreq=sfreq,
            ch_names=self.ch_names if ch_names is None else ch_names,
            step=step,
            align_by=align_by or ("signal" if cues is None else "cues"),
            chain=self.chain,
        )
        self.check_rate(sfreq)
        stream.notes += self.online_notes()
        for cue in () if cues is None else cues:
            stream.add_cue(cue)
        return stream

    def check_rate(self, sfreq: float) -> None:
        """Refuse a rate that lacks frequencies from which the decoder learned."""
        highest = max(filter(None, self.preprocess.band or ()), default=0)
        highest = min(highest, self.provenance.get("recorded_sfreq", np.inf) / 2)
        if sfreq < 2 * highest:
            raise MibenchError(
                f"The decoder reads up to {highest:g} Hz, which a stream at {sfreq:g} Hz cannot "
                f"hold. Set the amplifier to {2 * highest:g} Hz or more."
            )

    def scale_notes(self, signals: np.ndarray) -> list[str]:
        """Whether these preprocessed trials are far larger or smaller than its training trials."""
        usual = self.provenance.get("amplitude")
        if not usual or self.preprocess.aligned or self.preprocess.zscore:
            return []
        amplitude = amplitude_of(signals)
        if usual / UNLIKE_SCALE < amplitude < usual * UNLIKE_SCALE:
            return []
        return [
            f"The filtered signal's amplitude is {amplitude:.3g} µV, but the decoder was trained "
            f"on {usual:.3g} µV, so its predictions are unreliable. Check the unit and the "
            "electrodes."
        ]

    def online_notes(self) -> list[str]:
        """Why this decoder's live scores can differ from its offline ones."""
        notes = []
        if self.preprocess.aligned:
            notes.append(
                "The alignment uses only the signal received so far, so scores can differ from the "
                "offline ones, especially at the start."
            )
        if self.preprocess.aligned and self.reference is None:
            notes.append(
                "The alignment has no reference to start from. The first window is whitened by "
                f"itself, and predictions settle over about {FEWEST_TO_ALIGN} trials, or "
                f"{FEWEST_TO_ALIGN * self.duration:g} s of signal. To start from a calibration "
                "recording, use --reference, or with_reference in Python."
            )
        if self.adapts:
            notes.append(
                "The decoder does not adapt to one window at a time, so scores can be lower than "
                "the offline ones."
            )
        return notes

    def with_reference(
        self,
        calibration: "np.ndarray | BaseRaw | BaseEpochs | Recording | None",
        sfreq: float | None = None,
        ch_names: list[str] | None = None,
        tmin: float | None = None,
    ) -> Self:
        """A copy of this decoder whose running alignment starts from a calibration recording.

        Parameters
        ----------
        calibration : mne.Epochs, mne.io.Raw, array or None
            An array is in microvolts, of shape (n_trials, n_chans, n_samples) or (n_chans,
            n_samples). A continuous signal is cut into windows back to back, and each counts as a
            trial. With None, the alignment starts from nothing.
        sfreq, ch_names, tmin
            They describe an array, as in `predict_proba`.

        Returns
        -------
        Decoder
            The copy. This decoder is not changed.
        """
        if not self.preprocess.aligned:
            raise MibenchError("This decoder does not align its trials. Leave out the reference.")
        if calibration is None:
            return replace(self, reference=None)
        if not isinstance(calibration, Recording):
            tmin = self.preprocess.tmin if tmin is None else tmin
            calibration = _as_recording(calibration, sfreq, ch_names or self.ch_names, tmin)
        steps = self.preprocess.model_copy(update={"bad_trials": "drop"})
        pick_needed(self.ch_names, calibration.ch_names, calibration.name)
        if calibration.onsets is not None:
            calibration = sliding(calibration, steps, None)
        signals = cut_trials(
            calibration, self.ch_names, steps, apart=False, then=self.chain
        ).signals
        covariances = covariances_of(signals)
        covariances = covariances[without_artefacts(covariances)]
        if len(covariances) < FEWEST_TO_ALIGN:
            raise MibenchError(
                f"{calibration.name} holds {len(covariances)} usable windows, but a reference "
                f"needs {FEWEST_TO_ALIGN}. Record {FEWEST_TO_ALIGN * self.duration:g} s or more."
            )
        return replace(self, reference=Reference.of(covariances, steps))

    def _signature(self) -> np.ndarray:
        """Log-probabilities of some noise, to see later that the code still does the same."""
        shape = (2, len(self.ch_names), self.shape.n_times)
        noise = np.random.RandomState(0).standard_normal(shape).astype(np.float32)
        if self.chain:
            noise = self.chain(noise)
        return np.log(self.score_trials(noise).clip(1e-30))

    def save(self, folder: str | Path) -> None:
        """Write the decoder to a new or empty folder, or in place of a saved decoder."""
        folder = Path(folder).expanduser()
        present = sorted(each.name for each in folder.iterdir()) if folder.is_dir() else []
        if others := [name for name in present if not _SAVED_FILE.fullmatch(name)]:
            raise MibenchError(
                f"{folder} holds {others[0]}, which is not part of a decoder. Save to a new folder."
            )
        description = {
            "format": DECODER_FORMAT,
            "models": [member.config for member in self.members],
            "shape": asdict(self.shape),
            "classes": self.classes,
            "preprocess": self.preprocess.model_dump(mode="json"),
            "predict": self.prediction.model_dump(mode="json"),
            "sources": self.sources,
            "provenance": self.provenance,
        }
        if self.reference:
            covariance = self.reference.covariance.tolist()
            description["reference"] = {"covariance": covariance, "weight": self.reference.weight}
        if self.chain:
            description["steps"] = {"picked": self.chain.picked, "eog": self.chain.recorded_eog}
        if _own_targets(description):
            signature = self._signature()
            if np.array_equal(signature, self._signature()):  # else it draws at random
                description["signature"] = signature.tolist()
        with atomic(folder) as draft:
            draft.mkdir()
            if self.fingerprints is not None:
                np.save(draft / _FINGERPRINTS, self.fingerprints)
                description["fingerprints"] = file_sha256(draft / _FINGERPRINTS)
            write_json(draft / "decoder.json", description)
            for index, member in enumerate(self.members):
                (draft / f"weights{index}.safetensors").write_bytes(save(member.model.arrays()))
            for index, step in enumerate(self.chain.steps if self.chain else ()):
                if step.learns:
                    from mibench.models._skops import to_bytes

                    (draft / f"step{index}.skops").write_bytes(to_bytes(step.transformer))
            remove_folder(folder)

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
        if own := _own_targets(description):
            load_code(own)
        configs = [with_changed_defaults(config, FIRST) for config in description["models"]]
        members = [Member(config, build_model(config, shape)) for config in configs]
        for index, member in enumerate(members):
            file = folder / f"weights{index}.safetensors"
            try:
                member.model.load_arrays(load(file.read_bytes()))
            except (OSError, SafetensorError, RuntimeError) as error:
                raise MibenchError(
                    f"{file} is missing, damaged or from another model ({error}). Copy the "
                    "decoder's whole folder again."
                ) from error
        steps = Preprocess.parse_stored(description["preprocess"], "preprocess")
        decoder = cls(
            members,
            shape,
            description["classes"],
            steps,
            description["sources"],
            description["provenance"],
            _read_reference(description.get("reference"), shape.n_chans, folder),
            read_fingerprints(folder, description),
            Predict.parse_stored(description.get("predict", {}), "predict"),
            _read_chain(description.get("steps"), steps, shape, folder),
        )
        then = description.get("signature")
        if then and not np.allclose(decoder._signature(), then, rtol=0.02, atol=0.02):
            raise MibenchError(
                f"The code of {' or '.join(dict.fromkeys(own))} has changed since {folder} was "
                "trained, and would now give different predictions. Restore that code (the fold's "
                "fold.json names its git commit), or train again."
            )
        return decoder


def mirror_image(ch_names: list[str], classes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The position of each channel's opposite, and of each class's."""
    try:
        left, _, right = hemispheres(ch_names)
    except MibenchError as error:
        raise MibenchError(f"predict.mirror needs a symmetric montage. {error}") from error
    if (opposites := mirrored_labels(classes)) is None:
        raise MibenchError(
            f"predict.mirror needs classes that are named as opposites, such as left_hand and "
            f"right_hand, and these are {', '.join(classes)}. Rename them, or leave it out."
        )
    channels = np.arange(len(ch_names))
    channels[left + right] = right + left
    return channels, opposites


def read_fingerprints(folder: Path, description: dict[str, Any]) -> np.ndarray | None:
    """Of the decoder in `folder`, whose decoder.json holds `description`."""
    if "fingerprints" not in description:
        return None
    file = folder / _FINGERPRINTS
    if not file.is_file() or file_sha256(file) != description["fingerprints"]:
        raise MibenchError(f"{file} is missing or damaged. Copy the decoder's whole folder again.")
    return np.load(file)


def likeliest(probabilities: np.ndarray) -> np.ndarray:
    """Each trial's class index. A bare `argmax` would take NaN for the first class."""
    if not np.isfinite(probabilities).all():
        raise MibenchError("The model predicts NaN. Check the amplitudes with `mibench inspect`.")
    return probabilities.argmax(axis=1)


def amplitude_of(signals: np.ndarray) -> float:
    """The median SD over the channels of trials (n_trials, n_chans, n_times)."""
    return float(np.median(signals.std(axis=-1)))


def _read_reference(stored: dict[str, Any] | None, n_chans: int, folder: Path) -> Reference | None:
    if stored is None:
        return None
    with suppress(KeyError, TypeError, ValueError):
        covariance = np.array(stored["covariance"], dtype=float).reshape(n_chans, n_chans)
        if stored["weight"] > 0 and (np.linalg.eigvalsh(covariance) > 0).all():
            return Reference(covariance, stored["weight"])
    raise MibenchError(
        f"The reference in {folder / 'decoder.json'} is damaged. Copy the decoder's folder again."
    )


def _read_chain(
    stored: dict[str, Any] | None, steps: Preprocess, shape: Shape, folder: Path
) -> Chain | None:
    if stored is None:
        return None
    chain = Chain.of(steps, stored["picked"], stored["eog"], shape.n_times)
    while not chain.is_ready:
        from mibench.models._skops import from_bytes

        file = folder / f"step{len(chain.steps)}.skops"
        try:
            transformer = from_bytes(file.read_bytes(), targets_in(steps.steps))
        except MibenchError:
            raise
        except Exception as error:
            raise MibenchError(
                f"{file} is missing or damaged ({error}). Copy the decoder's whole folder again."
            ) from error
        chain = chain.with_fitted(transformer)
    if chain.ch_names != shape.ch_names:
        raise MibenchError(
            f"The steps of {folder} now give different channels than they did in training. Restore "
            "their code, or train again."
        )
    return chain


def _as_recording(data: Any, sfreq: float | None, ch_names: list[str], tmin: float) -> Recording:
    """Epochs or a continuous signal, as an MNE object or an array of microvolts."""
    if hasattr(data, "get_data") and not hasattr(data, "tmin"):
        data, sfreq, ch_names = data.get_data() * 1e6, data.info["sfreq"], data.ch_names
    if hasattr(data, "get_data") or np.ndim(data) != 2:
        return Recording.from_epochs(data, sfreq, ch_names, tmin)
    whole = Recording.from_epochs(np.asarray(data)[None], sfreq, ch_names, tmin)
    return replace(whole, signals=whole.signals[0], labels=[], onsets=np.empty(0, dtype=int))


def _own_targets(description: dict[str, Any]) -> list[str]:
    targets = targets_in(description["models"])
    targets += targets_in(description["preprocess"].get("steps"))
    return [target for target in targets if not is_ours(target)]
