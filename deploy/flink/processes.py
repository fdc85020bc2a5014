"""Servers that run as child processes, on loopback, and are always cleaned up."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self, TypeVar

from deploy.tools import LAUNCHER, Tool, ToolError

HOST = "127.0.0.1"
T = TypeVar("T")

_OPENED_PACKAGES = "net", "io", "nio", "lang", "lang.reflect", "text", "time", "util"
_JVM_FLAGS = [
    "-XX:TieredStopAtLevel=1",  # starts several times sooner on few cores
    "-XX:+UseSerialGC",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
    *(f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in _OPENED_PACKAGES),
]


class Server:
    """A command with a process group of its own, which logs to `folder`/`name`.log."""

    def __init__(self, name: str, command: Sequence[str], folder: Path) -> None:
        self.name = name
        self.command = command
        self.log = folder.absolute() / f"{name}.log"
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        """Start it, unless it has been started and not killed."""
        if self.process is not None:
            return
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command,
                cwd=self.log.parent,
                env={**os.environ, "NO_GCE_CHECK": "true"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def kill(self) -> None:
        """`kill -9` it and its children."""
        if self.process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None

    def check(self) -> None:
        """If it has stopped, raise an error with the end of its log."""
        if self.process is None or self.process.poll() is not None:
            ending = self.log.read_text(errors="replace")[-3000:]
            raise ToolError(f"{self.name} has stopped. {self.log} ends:\n{ending}")

    def wait_until(self, ready: Callable[[], object], goal: str = "start") -> None:
        """Wait for something that it should bring about, but not if it has stopped."""

        def alive_and_ready() -> object:
            self.check()
            return ready()

        wait_for(alive_and_ready, f"{self.name} to {goal} (see {self.log})")


def java(tool: Tool, heap_mb: int, main_class: str, *arguments: str | Path) -> list[str]:
    """The command that runs a class from a tool's jars, on loopback only."""
    class_path = os.pathsep.join(map(str, [LAUNCHER.install(), tool.install(), tool.folder / "*"]))
    jvm = ["java", f"-Xmx{heap_mb}m", *_JVM_FLAGS, "-cp", class_path]
    return [*jvm, "Loopback", main_class, *map(str, arguments)]


def free_ports(count: int) -> list[int]:
    """Different ports on which nothing listens now."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def is_listening(port: int) -> bool:
    """Whether a loopback port takes connections."""
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def wait_for(condition: Callable[[], T | None], what: str, timeout: float = 300) -> T:
    """The first true value of `condition`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(0.2)
    return value
