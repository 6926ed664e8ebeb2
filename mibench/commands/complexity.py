"""`mibench complexity [OVERRIDES]`."""

from argparse import ArgumentParser, Namespace

from mibench.arguments import add_overrides, user_path
from mibench.errors import MibenchError


def add_arguments(parser: ArgumentParser) -> None:
    add_overrides(parser)
    parser.add_argument(
        "--to",
        type=user_path,
        metavar="DIR",
        help="also write the table to this folder, as CSV, Markdown and LaTeX",
    )


def run(arguments: Namespace) -> None:
    from mibench.config import load_configs

    jobs = load_configs(arguments.overrides, arguments.multirun, arguments.config_dir)

    from mibench._recipes import model_name
    from mibench.report.complexity import complexity_table
    from mibench.report.sweeps import describe
    from mibench.terminal import say, show_table

    own_name = jobs[0][0].name if len(jobs) == 1 else None  # else it names the sweep
    cells = [{"name": own_name or model_name(config)} | varied for config, varied in jobs]
    table = complexity_table(
        [(config, describe(cell)) for (config, _), cell in zip(jobs, cells, strict=True)]
    )
    header, rows = table.laid_out()
    say(table.caption, "bold")
    # A terminal is narrow, so columns that hold nothing are left out.
    columns = zip(header, *([cell.text for cell in row.cells] for row in rows), strict=True)
    filled = [column for column in columns if set(column[1:]) - {"", "–"}]
    names, *lines = zip(*filled, strict=True)
    show_table(names, lines, left=2)
    for note in table.notes:
        say(note, "dim")
    if arguments.to:
        table.write(arguments.to)
        say(f"Files: {arguments.to}", "dim")
    if n_failed := sum(not row.has_numbers for row in rows):
        raise MibenchError(f"{n_failed} of {len(rows)} models failed; the causes are above.")
