"""File operations on local paths and on URLs of Beam's filesystems (gs://, s3://, hdfs://).

Local paths bypass Beam, which takes seconds to import and cannot sync a file to disk.
"""

import errno
import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from stat import S_ISREG
from typing import Any, BinaryIO, NamedTuple

from ldpstream.atomic import atomic_file, temporary_name
from ldpstream.errors import UsageError


class FileInfo(NamedTuple):
    """A file as it was when listed."""

    path: str
    size: int
    modified: float
    inode: tuple[int, int] | None = None  # with its device, for a local file


def is_url(path: str) -> bool:
    """Whether a path names one of Beam's remote filesystems."""
    return "://" in path


def absolute(path: str | os.PathLike[str]) -> str:
    """A path that means the same to a worker in another directory."""
    text = os.fspath(path).removeprefix("file://")
    return text if is_url(text) else os.path.abspath(os.path.expanduser(text))


def join(base: str, *names: str) -> str:
    """A path below `base`."""
    return posixpath.join(base, *names) if is_url(base) else os.path.join(base, *names)


def remote(url: str) -> Any:
    """Beam's filesystem for a URL."""
    from apache_beam.io.filesystems import FileSystems

    try:
        return FileSystems.get_filesystem(url)
    except ValueError:
        raise UsageError(
            f"no installed filesystem can open {url}: gs:// needs apache-beam[gcp], s3:// needs "
            "apache-beam[aws] and azfs:// needs apache-beam[azure]"
        ) from None


def exists(path: str) -> bool:
    """Whether a file is there."""
    return bool(remote(path).exists(path)) if is_url(path) else os.path.exists(path)


def open_file(path: str) -> BinaryIO:
    """Open for reading, with no decompression."""
    if is_url(path):
        return remote(path).open(path, compression_type="uncompressed")
    return open(path, "rb")


def read(path: str) -> bytes | None:
    """A whole file, or None if there is none."""
    if not exists(path):
        return None
    with open_file(path) as file:
        return file.read()


@contextmanager
def create(path: str) -> Iterator[BinaryIO]:
    """Write a file that appears under its name whole or not at all."""
    if not is_url(path):
        with atomic_file(path) as file:
            yield file
        return
    temporary = posixpath.join(posixpath.dirname(path), temporary_name())
    try:
        with remote(path).create(temporary, compression_type="uncompressed") as file:
            yield file
    except BaseException:
        delete([temporary])
        raise
    move(temporary, path)


def write(path: str, data: bytes) -> None:
    """Write a whole file, as `create` does."""
    with create(path) as file:
        file.write(data)


def make_folder(path: str) -> None:
    """Make a local folder. Object stores have none."""
    if not is_url(path):
        os.makedirs(path, exist_ok=True)


def move(source: str, target: str) -> None:
    """Rename a file, replacing any that has the new name."""
    if is_url(source):
        remote(source).rename([source], [target])
    else:
        make_folder(os.path.dirname(target))
        os.replace(source, target)


def delete(paths: Sequence[str]) -> None:
    """Delete those of the files that exist."""
    for path in paths:
        if not is_url(path):
            with suppress(FileNotFoundError):
                os.unlink(path)
        elif exists(path):
            remote(path).delete([path])


def stat(path: str) -> list[FileInfo]:
    """A local file's details, or nothing if it has gone or is not a regular file."""
    try:
        status = os.stat(path)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ELOOP):
            return []
        raise
    info = FileInfo(path, status.st_size, status.st_mtime, (status.st_dev, status.st_ino))
    return [info] if S_ISREG(status.st_mode) else []


def match(url: str) -> list[FileInfo]:
    """The remote files that match a pattern."""
    found = remote(url).match([url])[0].metadata_list
    return [FileInfo(m.path, m.size_in_bytes, m.last_updated_in_seconds) for m in found]


def walk(folder: str, skip: tuple[str, ...] = ()) -> list[FileInfo]:
    """Every file below a folder, by path. A folder that is not there is empty.

    Local subfolders whose names begin with one of `skip` are not entered.
    """
    if is_url(folder):
        return sorted(match(join(folder, "**")))

    def fail(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise error

    found, visited = [], set()
    for parent, children, names in os.walk(folder, onerror=fail, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # through a link
            children.clear()
            continue
        visited.add(real)
        children[:] = sorted(name for name in children if not name.startswith(skip))
        found += [info for name in names for info in stat(os.path.join(parent, name))]
    return sorted(found)
