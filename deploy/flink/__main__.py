"""Start Kafka and a Flink cluster on this machine, and watch the live example catch a shift."""

import argparse
import shlex
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from operator import itemgetter
from pathlib import Path
from typing import Any

from deploy.flink.cluster import FlinkCluster
from deploy.flink.kafka import KafkaBroker
from deploy.flink.processes import Server
from deploy.tools import ToolError
from ldpstream.live.status import Status
from ldpstream.store import OutputFolder

PIPELINES = Path(__file__).absolute().parents[2] / "pipelines"
SHIFT_AT = "20s"


def run_example(kafka: KafkaBroker, flink: FlinkCluster, folder: Path) -> None:
    """Print each decision, up to the first alert."""
    topic, monitors = kafka.create_topic("example", 3), str(PIPELINES / "live.toml")
    output = OutputFolder(folder / "output")
    run = [str(PIPELINES / "streaming.py"), monitors, "--input", topic, "--output", output.path]
    feed = ["simulate", monitors, "--output", topic, "--realtime", "--shift-at", SHIFT_AT]
    pipeline = Server("pipeline", [sys.executable, *run, *flink.beam_options()], folder)
    devices = Server("devices", [sys.executable, "-m", "ldpstream", *feed], folder)
    shown: set[str] = set()

    def show_until_alert() -> bool:
        devices.check()
        for decision in sorted(output.decisions(), key=itemgetter("window_end")):
            if decision["id"] not in shown:
                shown.add(decision["id"])
                print(_describe(decision), flush=True)
                if decision["alert"]:
                    return True
        return False

    with pipeline:
        print("Submitting pipelines/streaming.py", flush=True)
        pipeline.wait_until(lambda: Status.load(output).run, "begin reading")
        print(f"Devices are reporting. After {SHIFT_AT}, more of their checkouts will be slow.")
        with devices:
            pipeline.wait_until(show_until_alert, "catch the shift")
        flink.cancel_jobs()
    print(f"The shift was caught. The results are in {output.path}")


def _describe(decision: dict[str, Any]) -> str:
    line = f"{decision['window_end']}  n={decision['n']:<6,} {decision['decision']}"
    if not decision["alert"]:
        return line
    moved = ", ".join(f"{each['category']} {each['difference']:+.1%}" for each in decision["moved"])
    return f"{line}  ALERT {moved}"


def serve(kafka: KafkaBroker, flink: FlinkCluster) -> None:
    """Keep the servers up until interrupted."""
    print(f"Topics: {kafka.create_topic('reports', 3)} and {kafka.create_topic('decisions')}")
    print(f"Add to `ldpstream run`: {shlex.join(flink.beam_options())}")
    print("Ctrl-C stops everything.", flush=True)
    while True:
        time.sleep(3600)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m deploy.flink", description=__doc__)
    parser.add_argument(
        "--serve", action="store_true", help="skip the example, and keep running for your own jobs"
    )
    parser.add_argument(
        "--folder", type=Path, default="out", help="gets a new folder of results and logs"
    )
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="flink-", dir=args.folder)).absolute()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as servers:
            print(f"Starting Kafka and Flink, with their logs in {folder}", flush=True)
            kafka = servers.enter_context(KafkaBroker(folder / "kafka"))
            flink = servers.enter_context(FlinkCluster(folder / "flink"))
            print(f"Kafka is at {kafka.servers}, and Flink's REST API at {flink.url}")
            if args.serve:
                serve(kafka, flink)
            else:
                run_example(kafka, flink, folder)
    except (ToolError, TimeoutError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 0 if args.serve else 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
