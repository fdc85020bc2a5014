"""`ldpstream run`."""

import argparse
import gc
import logging
import signal

from ldpstream.avro.decoder import KERNEL_AVAILABLE
from ldpstream.cli.summary import print_reports, print_summary
from ldpstream.config import load_config

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the monitor file")
    parser.add_argument(
        "--input",
        required=True,
        metavar="SRC",
        help="an Avro file, folder or glob on any Beam filesystem, kafka://HOST:PORT/TOPIC or "
        "pubsub://PROJECT/SUBSCRIPTION",
    )
    parser.add_argument("--output", required=True, metavar="DIR", help="where the results go")
    parser.add_argument(
        "--follow", action="store_true", help="keep reading, and decide each window as it closes"
    )
    parser.add_argument(
        "--sink",
        metavar="URL",
        help="also send decisions to kafka://HOST:PORT/TOPIC or pubsub://PROJECT/TOPIC",
    )
    parser.add_argument(
        "--kafka-config", metavar="FILE", help="client properties, such as those for SASL and TLS"
    )
    parser.add_argument(
        "--schema-registry", metavar="URL", help="for messages in Confluent's wire format"
    )
    parser.epilog = "Any other option goes to Beam, such as --runner or --prism_location."
    parser.set_defaults(beam_options=[])


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    if not KERNEL_AVAILABLE:
        _log.warning(
            "ldpstream was installed without its compiled kernel, so reading is many times "
            "slower. Install a C compiler, and then ldpstream again"
        )
    # Only now, so that help and a mistake in the monitor file do not wait for Beam to load.
    # It loads a fifth sooner with the garbage collector off.
    gc.disable()
    from ldpstream.beam import batch, streaming
    from ldpstream.beam.job import Job

    gc.freeze()
    gc.enable()

    job = Job.create(
        config,
        args.input,
        args.output,
        sink=args.sink,
        kafka_config=args.kafka_config,
        schema_registry=args.schema_registry,
    )
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if not args.follow:
            if totals := batch.launch(job, args.beam_options, progress=True):
                print_summary(totals, args.output)
        elif totals := streaming.launch(job, args.beam_options):
            print_reports(totals)
            print("Stopped. The same command carries on from here.")
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
