"""`ldpstream retest`."""

import argparse

from ldpstream.cli.summary import print_summary
from ldpstream.config import load_config
from ldpstream.store.retest import retest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the monitor file, with the new monitors")
    parser.add_argument("--input", required=True, metavar="DIR", help="a run's output folder")
    parser.add_argument("--output", required=True, metavar="DIR2", help="where the results go")


def main(args: argparse.Namespace) -> int:
    print_summary(retest(load_config(args.config), args.input, args.output), args.output)
    return 0
