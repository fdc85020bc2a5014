"""Finding Prism, Beam's local streaming engine, and running it for the length of one job."""

import logging
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any

import grpc
from apache_beam import __version__ as beam_version
from apache_beam.options.pipeline_options import (
    PortableOptions,
    PrismRunnerOptions,
    StandardOptions,
)
from apache_beam.portability.api import beam_fn_api_pb2_grpc
from apache_beam.runners.portability.prism_runner import PrismJobServer
from apache_beam.runners.worker import sdk_worker
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer

from ldpstream.errors import LdpstreamError

_START_SECONDS = 60

# The shell waits on a pipe from this process, so Prism ends even if this process is killed.
_TETHER = '"$@" & prism=$!; read -r _; kill -9 $prism'


def find_prism(options: Any) -> str:
    """The binary at `--prism_location`, or else on the PATH, or else from Beam's download."""
    location = options.view_as(PrismRunnerOptions).prism_location
    if not location and (installed := shutil.which("prism")):
        return installed
    try:
        return str(PrismJobServer.local_bin(PrismJobServer(options).path_to_binary()))
    except (OSError, RuntimeError, ValueError) as error:
        problem = (
            f"there is none at {location}"
            if location
            else f"it is not on the PATH and could not be downloaded ({error})"
        )
        raise LdpstreamError(
            f"a live run on this machine needs Beam's Prism, but {problem}. Install it with "
            f"`go install github.com/apache/beam/sdks/v2/go/cmd/prism@v{beam_version}`, or take it "
            "from Beam's release page, and put it on the PATH or pass --prism_location"
        ) from None


@contextmanager
def local_prism(options: Any) -> Iterator[Any]:
    """Start Prism, and point the options at it."""
    binary = find_prism(options)
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    command = [binary, f"--job_port={port}", "--serve_http=false", "--log_level=error"]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            ["sh", "-c", _TETHER, "sh", *command],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
        ),
        _worker_pool() as workers,
    ):
        _await_port(binary, port, log)
        options.view_as(StandardOptions).runner = "PrismRunner"
        portable = options.view_as(PortableOptions)
        portable.job_endpoint = f"localhost:{port}"
        portable.job_server_timeout = None  # On Prism it would also limit the job's whole life.
        if portable.environment_type in (None, "LOOPBACK"):
            portable.environment_type, portable.environment_config = "EXTERNAL", workers
        _hush_workers()
        yield options


@contextmanager
def _worker_pool() -> Iterator[str]:
    """Workers in this process. Beam's own LOOPBACK pool would take orders on every interface."""
    server = grpc.server(ThreadPoolExecutor())
    pool = BeamFnExternalWorkerPoolServicer()
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"127.0.0.1:{port}"
    finally:
        server.stop(0)


def _hush_workers() -> None:
    """Beam's threads each print a traceback when a bundle fails or Prism ends, even after the job.

    The job's own error has the cause.
    """
    sdk_worker.print = lambda *_, **__: None  # It bypasses logging.
    logging.getLogger("apache_beam.runners").setLevel(logging.CRITICAL)
    report = threading.excepthook

    def unless_disconnected(failure: threading.ExceptHookArgs) -> None:
        if not isinstance(failure.exc_value, grpc.RpcError):
            report(failure)

    threading.excepthook = unless_disconnected


def _await_port(binary: str, port: int, log: IO[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while True:
        try:
            socket.create_connection(("localhost", port), timeout=1).close()
            return
        except OSError:
            # At this log level, Prism writes nothing unless it has failed.
            if log.tell() or time.monotonic() > deadline:
                log.seek(0)
                output = log.read(500).decode(errors="replace").strip()
                raise LdpstreamError(
                    f"{binary} did not start ({output}): pass Beam's Prism as --prism_location"
                ) from None
            time.sleep(0.05)
