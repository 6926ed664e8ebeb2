"""What the user must be told of a study's data, under the protocol at hand."""

from mibench.data.trials import Trials
from mibench.protocols import PROTOCOLS, Protocol


def data_notes(trials: Trials, protocol: Protocol) -> list[str]:
    return apply_to(trials.notes, protocol.name)


def apply_to(notes: list[str], protocol_name: str) -> list[str]:
    """`notes` without those on the dataset's test part, if the protocol makes its own."""
    if PROTOCOLS[protocol_name].uses_test_part:
        return notes
    return [note for note in notes if "test part" not in note]
