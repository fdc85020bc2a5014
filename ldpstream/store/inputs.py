"""Which files an input path stands for."""

import glob
import os
import re

from ldpstream.store import files
from ldpstream.store.files import FileInfo

_WILDCARD = re.compile(r"[*?[]")
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".inprogress", "._copying_", ".crc")


def list_inputs(source: str, output: str | None = None) -> list[FileInfo]:
    """The file, the files below the folder, or the matches of the glob. Each comes once.

    Names that writers give to markers and unfinished files are passed over, unless `source` is
    that very file. So is the content of the `output` folder.
    """
    if files.is_url(source):
        found = files.match(source)
        if not _WILDCARD.search(source) and not any(info.size for info in found):
            found = _visible(files.walk(source), source)
        elif _WILDCARD.search(source):
            found = _visible(found, _root(source))
    elif os.path.isfile(source):
        found = files.stat(source)
    elif os.path.isdir(source):
        found = _visible(files.walk(source), source)
    else:
        found = [
            info
            for path in glob.glob(source, recursive=True)
            for info in (files.walk(path) if os.path.isdir(path) else files.stat(path))
        ]
        found = _visible(found, _root(source))
    own = _own_paths(output) if output else ()
    return sorted({info for info in found if not info.path.startswith(own)})


def _root(pattern: str) -> str:
    return os.path.dirname(_WILDCARD.split(pattern)[0])


def _own_paths(output: str) -> tuple[str, ...]:
    names = ("decisions/", "statistics/", "rejected/", "report.html")
    return tuple(files.join(output, name) for name in names)


def _visible(found: list[FileInfo], root: str) -> list[FileInfo]:
    return [
        info
        for info in found
        if not info.path.lower().endswith(("/", *_UNFINISHED))
        and not any(
            part.startswith((".", "_", "beam-temp-"))
            for part in info.path[len(root) :].split("/" if files.is_url(root) else os.sep)
        )
    ]
