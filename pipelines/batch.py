"""The batch job as a Beam program, for launchers that take a file.

    python pipelines/batch.py pipelines/checkout.toml --input reports/ --output out/ [Beam options]

`ldpstream.beam.batch.build` is the graph, in ten lines, if you want to start your own from it.
"""

import sys

from ldpstream.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
