"""`ldpstream report`: an output folder as one HTML page."""

import argparse

from ldpstream.report import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the output folder of run, retest or demo")
    parser.add_argument(
        "--output", metavar="FILE.html", help="where to write the page (default: DIR/report.html)"
    )


def main(args: argparse.Namespace) -> int:
    print(f"Wrote {write_report(args.folder, args.output)}")
    return 0
