"""The `ldpstream` command. Each subcommand is a module with `add_arguments` and `main`."""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from importlib.metadata import version

from ldpstream.errors import LdpstreamError, UsageError

COMMANDS = {
    "demo": "monitor a year of real flights, each of which keeps its status private",
    "privatize": "randomize a column of a CSV or Parquet file into Avro reports",
    "simulate": "write synthetic reports, with a shift at a chosen time",
    "run": "test every window of a set or a stream of reports",
    "retest": "test stored statistics again, without the reports",
    "plan": "work out power, sample size and the best mechanism before collecting",
    "report": "write an output folder as one HTML page",
}


def _is_relevant(record: logging.LogRecord) -> bool:
    """Without its gcp extra, Beam warns about BigQuery whenever it is imported."""
    return not str(record.msg).startswith("apitools not found")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 2 for bad usage and 1 for a failure."""
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    logging.root.addFilter(_is_relevant)
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="ldpstream", description="Monitor telemetry that you are never allowed to see."
    )
    parser.add_argument("--version", action="version", version=version("ldpstream"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:  # The others stay unimported, since Beam takes seconds to load.
            module = importlib.import_module(f"ldpstream.cli.{name}")
            module.add_arguments(command)
    args, rest = parser.parse_known_args(words)
    if "beam_options" in args:
        args.beam_options = rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")

    try:
        return int(module.main(args))
    except (LdpstreamError, OSError) as error:
        print(f"ldpstream {args.command}: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print(f"ldpstream {args.command}: interrupted", file=sys.stderr)
        return 130
