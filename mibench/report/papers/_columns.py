"""The papers' figures beside ours, and how well the two agree."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from statistics import fmean

from mibench.report.forms import UNDEFINED, TableCell, formatted, number, spread
from mibench.report.papers._published import NotComparable, Published, Unpublished, published_score
from mibench.report.results import Result, distinct, grouped
from mibench.report.wording import counted

NOT_COMPARABLE = "Not comparable"
Pair = tuple[Result, Published]


def accuracy_cell(figure: Published) -> TableCell:
    cell = spread(figure.accuracy, figure.accuracy_sd)
    if figure.chosen_on_test:
        return replace(cell, text=f"{cell.text}†", remark="chosen on test data")
    return cell


class PublishedColumns:
    """The papers' figures. Beside each stands ours less theirs, or why the two do not compare."""

    def __init__(self, results: Sequence[Result]) -> None:
        self.known = {result: published_score(result) for result in results}
        self.figures = {r: f for r, each in self.known.items() if (f := _figure_in(each))}
        found = self.figures.values()
        pairs = [(r, each) for r, each in self.known.items() if isinstance(each, Published)]
        self.with_f1 = any(not math.isnan(each.f1) for each in found)
        self.with_kappa = any(not math.isnan(each.kappa) for each in found)
        shown = {
            "Published accuracy %": bool(found),
            "Ours minus published": bool(pairs),
            "Published F1 %": self.with_f1,
            "Published kappa": self.with_kappa,
            NOT_COMPARABLE: len(pairs) < len(found),
        }
        self.header = [name for name, is_shown in shown.items() if is_shown]
        self.notes = list(dict.fromkeys(note for each in found for note in each.notes))
        if NOT_COMPARABLE in self.header:
            self.notes.append(
                f"{NOT_COMPARABLE}: how the run differs from the paper's experiment. Its published "
                "figure is only a rough guide, so no difference is given."
            )
        self.notes += [_agreement(peers) for peers in _ranked_together(pairs) if len(peers) > 1]
        reasons = [self.known[result] for result in results if not result.picked]
        if reasons and not found:
            why = "; ".join(dict.fromkeys(map(str, reasons)))
            self.notes = [f"No published figure is shown: {why}."]

    def cells(self, result: Result) -> list[TableCell]:
        if not self.header:
            return []
        score = self.known.get(result) or published_score(result)
        if isinstance(score, Unpublished):
            return [TableCell(UNDEFINED, {"": math.nan}, remark=score)]
        if not (figure := _figure_in(score)):
            return [TableCell(str(score))]
        is_comparable = figure is score
        difference = result.accuracy.mean() - figure.accuracy if is_comparable else None
        cells = {
            "Published accuracy %": accuracy_cell(figure),
            "Ours minus published": number(difference, "+.2f"),
            "Published F1 %": spread(figure.f1, figure.f1_sd),
            "Published kappa": number(figure.kappa),
            NOT_COMPARABLE: TableCell("" if is_comparable else str(score)),
        }
        return [cells[name] for name in self.header]


def _figure_in(score: Published | str) -> Published | None:
    if isinstance(score, NotComparable):
        return score.figure
    return score if isinstance(score, Published) else None


def _ranked_together(pairs: list[Pair]) -> list[list[Pair]]:
    """By paper, dataset and protocol, since an easier task would make any two rankings agree."""

    def task(pair: Pair) -> tuple[str, ...]:
        record = pair[1].record
        # Both test on the subject's own test part, and a paper's table ranks them together.
        protocol = record["protocol"].replace("multi_source", "subject_dependent")
        return record["paper"], record["dataset"], protocol

    return grouped(distinct(pairs, lambda pair: str(pair[1].record)), task)


def _agreement(pairs: list[Pair]) -> str:
    ours = [round(result.accuracy.mean(), 8) for result, _ in pairs]
    theirs = [figure.accuracy for _, figure in pairs]
    differences = [a - b for a, b in zip(ours, theirs, strict=True)]
    places = (pair[0].title(group) for group in ("dataset", "protocol") for pair in pairs)
    text = (
        f"Against the paper ({', '.join(dict.fromkeys(places))}; {len(pairs)} rows): ours minus "
        f"published is {formatted(fmean(differences), '+.2f')} points on average, from "
        f"{formatted(min(differences), '+.2f')} to {formatted(max(differences), '+.2f')}."
    )
    # By hand, since importing scipy.stats would double the time of a finished command.
    orders = list(zip(_orders(ours), _orders(theirs), strict=True))
    n_same, n_opposite = (sum(a * b == sign for a, b in orders) for sign in (1, -1))
    if not (scale := math.sqrt(sum(a * a for a, _ in orders) * sum(b * b for _, b in orders))):
        return f"{text} The rankings cannot be compared, since all scores in one of them are equal."
    return (
        f"{text} The two rankings put {n_same} of {counted(len(orders), 'pair')} of rows in the "
        f"same order (Kendall's τ = {formatted((n_same - n_opposite) / scale)})."
    )


def _orders(scores: list[float]) -> list[int]:
    """For each two scores, 1 if the first is higher, -1 if it is lower, and 0 if they are equal."""
    return [int(a > b) - int(a < b) for a, b in combinations(scores, 2)]
