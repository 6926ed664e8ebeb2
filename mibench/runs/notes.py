"""What the user must be told of a study's data, under the protocol at hand."""

from mibench._notes import TEST_PART, of_kind
from mibench.data.trials import Trials
from mibench.protocols import PROTOCOLS, CrossSession, Protocol, sessions_of


def data_notes(trials: Trials, protocol: Protocol) -> list[str]:
    notes = apply_to(trials.notes, protocol.name)
    if protocol.uses_test_part and trials.touches_test.any():
        notes = [
            *notes,
            "The epochs overlap. Those of the training part that share samples with the test part "
            f"are not trained on ({trials.touches_test.sum()}).",
        ]
    if isinstance(protocol, CrossSession) and protocol.earlier_only:
        orders = [sessions_of(trials, trials.subject == subject) for subject in trials.subjects]
        longest = max(orders, key=len)
        notes = [*notes, f"Sessions are taken to follow as {', '.join(longest)}."]
    return notes


def apply_to(notes: list[str], protocol_name: str) -> list[str]:
    """`notes` without those on the dataset's test part, if the protocol makes its own."""
    if PROTOCOLS[protocol_name].uses_test_part:
        return notes
    return [note for note in notes if not of_kind([note], *TEST_PART)]
