"""The papers' own tables, with no run beside them."""

from mibench.errors import MibenchError, did_you_mean
from mibench.report.forms import Row, Table, TableCell, number, spread, text_cells
from mibench.report.papers import DATASETS, PAPERS, TABLES, TITLES, Record, records
from mibench.report.papers._columns import accuracy_cell
from mibench.report.papers._published import figure_of
from mibench.report.results import grouped

COMPLEXITY = "complexity"
_COSTS = {"parameters": "Parameters", "macs": "MACs", "milliseconds": "ms", "density": "Density"}


def overview() -> Table:
    """A row for each name that `paper_tables` takes."""
    rows = []
    for name, (paper, sources) in TABLES.items():
        cells = text_cells(name, TITLES[name], f"{paper}: {', '.join(sources)}")
        rows.append(Row([*cells, number(len(_records(name)), "d")]))
    costs = records(COMPLEXITY)
    papers = ", ".join(dict.fromkeys(each["paper"] for each in costs))
    cells = text_cells(COMPLEXITY, "Parameters, operations and times", papers)
    rows.append(Row([*cells, number(len(costs), "d")]))
    return Table("published", "The papers' tables", ["Name", "Content", "Paper", "Figures"], rows)


def paper_tables(name: str) -> list[Table]:
    """A table for each of the paper's tables and datasets. The first note names the source."""
    if name == COMPLEXITY:
        return [_cost_table(own) for own in grouped(records(name), lambda each: each["paper"])]
    if name not in TABLES:
        names = [*TABLES, COMPLEXITY]
        problem = f"There is no published table {name}.{did_you_mean(name, names)}"
        if name in TITLES:
            problem = f"mibench holds no published scores of the experiment {name}."
        raise MibenchError(f"{problem} Use one of {', '.join(names)}.")
    parts = grouped(_records(name), lambda each: (each["table"], each["dataset"]))
    return [_score_table(name, own) for own in parts]


def _records(name: str) -> list[Record]:
    paper, sources = TABLES[name]
    own = [each for each in records("scores") if each["paper"] == paper]
    return [each for source in sources for each in own if each["table"] == source]


def _overrides(record: Record, groups: list[str]) -> str:
    return " ".join([*(f"{group}={record[group]}" for group in groups), record["settings"]]).strip()


def _score_table(name: str, own: list[Record]) -> Table:
    first, groups = own[0], ["recipe", "dataset", "protocol", "model"]
    varied = [group for group in groups if len({each[group] for each in own}) > 1]
    varied = varied or ([] if all(each["settings"] for each in own) else ["model"])
    given = [key for key in ("accuracy", "f1", "kappa") if any(each[key] for each in own)]
    rows, notes = [], []
    for record in (r for same in grouped(own, lambda each: each["protocol"]) for r in same):
        cells, figure = text_cells(_overrides(record, varied)), figure_of(record)
        scores = {
            "accuracy": accuracy_cell(figure),
            "f1": spread(figure.f1, figure.f1_sd),
            "kappa": number(figure.kappa),
        }
        marks = (
            [f"no run of mibench is comparable: {record['obstacle']}"] if record["obstacle"] else []
        )
        rows.append(Row(cells + [scores[key] for key in given], marks))
        notes += figure.notes
    headers = {"accuracy": "Accuracy %", "f1": "F1 %", "kappa": "Kappa"}
    fixed = " ".join(f"{group}={first[group]}" for group in groups if group not in varied)
    return Table(
        name,
        f"Published, {first['table']}, {DATASETS[first['dataset']]}: {fixed}",
        ["Overrides", *(headers[key] for key in given)],
        rows,
        list(dict.fromkeys(notes)),
    )


def _cost_table(own: list[Record]) -> Table:
    given = [key for key in _COSTS if any(each[key] for each in own)]

    def cost(record: Record, key: str) -> TableCell:
        return number(float(record[key] or "nan"), ",.0f" if key in ("parameters", "macs") else "g")

    rows = [
        Row(text_cells(_overrides(r, ["model"]), r["shape"]) + [cost(r, key) for key in given])
        for r in own
    ]
    notes = [f"Published: {PAPERS[own[0]['paper']]}.", *(each["note"] for each in own)]
    if "milliseconds" in given:
        notes.append("Published times were measured on their authors' hardware.")
    if "density" in given:
        notes.append("A density is based on an accuracy that was chosen on test data.")
    header = ["Overrides", "Channels x samples x classes", *(_COSTS[key] for key in given)]
    title = f"Published: recipe={own[0]['recipe']}"
    return Table(COMPLEXITY, title, header, rows, list(dict.fromkeys(filter(None, notes))))
