"""`python -m ldpstream`."""

import sys

from ldpstream.cli import main

if __name__ == "__main__":
    sys.exit(main())
