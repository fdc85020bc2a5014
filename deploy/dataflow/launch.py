"""The Flex Template's entry point. It turns parameters into the arguments of a program in
pipelines/, since a template can pass nothing but `--name=value`.
"""

import argparse
import runpy
import sys
import tempfile
from pathlib import Path

from ldpstream import files

PIPELINES = Path(__file__).absolute().parents[2] / "pipelines"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--mode", required=True, choices=["batch", "streaming"])
    parser.add_argument("--config", required=True)
    parser.add_argument("--kafka_config")
    parser.add_argument("--schema_registry")
    args, arguments = parser.parse_known_args()
    if args.kafka_config:
        arguments.append(f"--kafka-config={args.kafka_config}")
    if args.schema_registry:
        arguments.append(f"--schema-registry={args.schema_registry}")
    if (monitors := files.read(args.config)) is None:
        parser.error(f"there is no monitor file {args.config}")

    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, Path(args.config).name)
        config.write_bytes(monitors)
        sys.argv[1:] = [str(config), *arguments]
        runpy.run_path(str(PIPELINES / f"{args.mode}.py"), run_name="__main__")


if __name__ == "__main__":
    main()
