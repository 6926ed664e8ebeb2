"""`mibench published [NAME]`: the papers' tables."""

from argparse import ArgumentParser, Namespace


def add_published_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "name",
        nargs="?",
        help="the table to print, such as min2net_latent (default: list all tables)",
    )


def run_published(arguments: Namespace) -> None:
    from mibench.report.papers._tables import COMPLEXITY, overview, paper_tables
    from mibench.terminal import say
    from mibench.terminal._published import show_with_text

    if not arguments.name:
        show_with_text(overview(), left=3)
        say("`mibench published NAME` prints one of them, with its source.")
        return
    name = arguments.name.lower().removeprefix("experiment=")
    said: set[str] = set()
    for table in paper_tables(name):
        say(table.title, "bold")
        show_with_text(table)
        for note in table.notes:
            if note not in said:
                say(note)
        said.update(table.notes)
        say("")
    say("These are the papers' figures. None was measured with mibench.", "yellow")
    if name == COMPLEXITY:
        say("`mibench complexity` with a row's overrides measures the same figures for mibench.")
    else:
        say(
            f"`mibench experiment={name}` runs this experiment. To run one row, give mibench its "
            "overrides and those in its table's heading."
        )
