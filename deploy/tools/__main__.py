"""Install the tools that the local cluster and the service tests use, and print where they are."""

import argparse
import sys

from deploy.tools import TOOLS, ToolError


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m deploy.tools", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TOOL", help=f"some of {', '.join(TOOLS)}")
    names = parser.parse_args().names or list(TOOLS)
    if unknown := [name for name in names if name not in TOOLS]:
        parser.error(f"there is no tool {unknown[0]!r}: choose from {', '.join(TOOLS)}")
    status = 0
    for name in names:
        try:
            print(TOOLS[name].install())
        except ToolError as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
