"""Which files an input path stands for."""

import glob
import logging
import os
import re

from ldpstream import files
from ldpstream.errors import InputError
from ldpstream.files import FileInfo
from ldpstream.store.folder import SUFFIXES

_WILDCARD = re.compile(r"[*?[]")
_HIDDEN = (".", "_", "beam-temp-")
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".inprogress", "._copying_", ".crc")

_log = logging.getLogger(__name__)


def list_inputs(source: str, output: str | None = None) -> list[FileInfo]:
    """The file, the files below the folder, or the matches of the glob. Each comes once,
    however many links lead to it.

    Names that writers give to markers and unfinished files are passed over, unless `source` is
    that very file. So is the content of the `output` folder.
    """
    if files.is_url(source):
        source = source.rstrip("/")
        found = files.match(source)
        if not _WILDCARD.search(source) and not any(info.size for info in found):
            found = _visible(files.walk(source, _HIDDEN), source)
        elif _WILDCARD.search(source):
            found = _visible(found, _root(source))
    elif os.path.isfile(source):
        found = files.stat(source)
    elif os.path.isdir(source):
        found = _visible(files.walk(source, _HIDDEN), source)
    else:
        found = [
            info
            for path in glob.glob(source, recursive=True)
            for info in (files.walk(path, _HIDDEN) if os.path.isdir(path) else files.stat(path))
        ]
        found = _visible(found, _root(source))
    own = _own_paths(output) if output else ()
    wanted = sorted((info for info in found if not info.path.startswith(own)), reverse=True)
    return sorted({info.inode or info.path: info for info in wanted}.values())


def require_inputs(source: str, output: str | None = None) -> list[FileInfo]:
    """As `list_inputs`, but finding none is an error."""
    if found := list_inputs(source, output):
        return found
    raise InputError(f"there are no files at {source}")


def check_watchable(source: str) -> None:
    """Warn of a folder that is not there yet. If its parent is not there either, it is a slip."""
    if files.is_url(source):
        files.remote(source)
        return
    folder = _root(source) if _WILDCARD.search(source) else source
    if os.path.exists(source) or os.path.isdir(folder):
        return
    if not os.path.isdir(os.path.dirname(folder)):
        raise InputError(f"there is no folder {folder} to watch, nor {os.path.dirname(folder)}")
    _log.warning("%s does not exist yet: waiting for it", folder)


def _root(pattern: str) -> str:
    return os.path.dirname(_WILDCARD.split(pattern)[0])


def _own_paths(output: str) -> tuple[str, ...]:
    names = [*(f"{kind}/" for kind in SUFFIXES), "report.html"]
    return tuple(files.join(output, name) for name in names)


def _visible(found: list[FileInfo], root: str) -> list[FileInfo]:
    return [
        info
        for info in found
        if not info.path.lower().endswith(("/", *_UNFINISHED))
        and not any(
            part.startswith(_HIDDEN)
            for part in info.path[len(root) :].split("/" if files.is_url(root) else os.sep)
        )
    ]
