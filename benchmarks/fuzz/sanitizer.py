"""Builds the kernel with AddressSanitizer, in a copy of the package, and runs Python on it."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_CHECK = "<uint64_t>length[0] <= <uint64_t>(end - at)"


def build(folder: Path, *, plant_bug: bool = False) -> None:
    """Copy the package into `folder`. The planted bug lets a string run one byte past its span."""
    compiled = shutil.ignore_patterns("*.so", "*.c", "__pycache__")
    for name in ("ldpstream", "schemas", "benchmarks"):
        shutil.copytree(_ROOT / name, folder / name, ignore=compiled)
    source = folder / "ldpstream" / "avro" / "_kernel.pyx"
    if plant_bug:
        source.write_text(source.read_text().replace(_CHECK, f"{_CHECK} + 1"))
    subprocess.run([sys.executable, "-m", "cython", source], check=True)
    flags = ["-shared", "-fPIC", "-O1", "-g1", "-fsanitize=address,undefined"]
    flags += ["-fno-sanitize-recover=all", f"-I{sysconfig.get_path('include')}"]
    target = source.with_suffix(sysconfig.get_config_var("EXT_SUFFIX"))
    subprocess.run(["gcc", *flags, source.with_suffix(".c"), "-o", target], check=True)


def run(folder: Path, arguments: list[str], *, quiet: bool) -> subprocess.CompletedProcess[str]:
    """Run Python on the copy. With `quiet`, its output is returned instead of shown."""
    runtimes = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0",
        "LDPSTREAM_NO_KERNEL": "",
    }
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=quiet, text=True)
