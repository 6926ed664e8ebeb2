"""`mibench report [OUTPUT_DIR ...]`."""

from argparse import ArgumentParser, Namespace

from mibench.arguments import add_config_dir, add_output_dir, user_path
from mibench.errors import MibenchError
from mibench.runs.scores import ACCURACY, METRICS


def add_arguments(parser: ArgumentParser) -> None:
    add_output_dir(parser)
    parser.add_argument(
        "also",
        nargs="*",
        default=[],
        type=user_path,
        metavar="OTHER_DIR",
        help="further output folders; folds of the same run are joined",
    )
    parser.add_argument(
        "--to",
        type=user_path,
        metavar="DIR",
        help="the folder to write to (default: OUTPUT_DIR/report)",
    )
    parser.add_argument(
        "--by", metavar="COLUMN", help="compare groups of subjects, by a column of participants.tsv"
    )
    parser.add_argument(
        "--participants",
        type=user_path,
        metavar="FILE",
        help="the table for --by (default: participants.tsv in the data folder)",
    )
    parser.add_argument(
        "--details",
        type=int,
        default=4,
        metavar="N",
        help="how many runs get figures of their own, one for each model and dataset (default: 4)",
    )
    parser.add_argument(
        "--run",
        action="append",
        default=[],
        metavar="NAME",
        help="draw a run's own figures for this model, label or run folder; may be repeated",
    )
    parser.add_argument(
        "--reference", metavar="NAME", help="the model, label or run to test the others against"
    )
    parser.add_argument(
        "--metric",
        default=ACCURACY.key,
        help=f"the score to show and test: {', '.join(METRICS)} (default: %(default)s)",
    )
    for option, purpose in (("--only", "show only"), ("--exclude", "leave out")):
        parser.add_argument(
            option,
            action="append",
            default=[],
            metavar="NAME",
            help=f"{purpose} this model, label, dataset, protocol, run or sweep; may be repeated",
        )
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    if arguments.details < 0:
        raise MibenchError(f"--details {arguments.details} is negative. Give 0 or more.")

    from mibench._recipes import todays_recipes
    from mibench.config import add_user_folder
    from mibench.report.page import write_report
    from mibench.terminal import say

    if arguments.config_dir:
        add_user_folder(arguments.config_dir)
    folder = arguments.to or arguments.output_dir / "report"
    page = write_report(
        arguments.output_dir,
        folder,
        arguments.details,
        arguments.run,
        arguments.reference,
        arguments.metric,
        arguments.only,
        arguments.exclude,
        todays_recipes(),
        arguments.also,
        arguments.by,
        arguments.participants,
    )
    say(f"Report: {page}", "bold")
