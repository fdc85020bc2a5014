"""The live job as a Beam program, for launchers that take a file.

    python pipelines/streaming.py pipelines/live.toml --input kafka://localhost:9092/reports \\
        --output out/ [Beam options]

`ldpstream.beam.streaming.build` is the graph.
"""

import sys

from ldpstream.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", "--follow", *sys.argv[1:]]))
