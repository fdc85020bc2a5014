"""The files that the demo adds to an output folder, told apart from anyone else's."""

import hashlib
from pathlib import Path

from ldpstream.errors import UsageError
from ldpstream.files import is_url
from ldpstream.store import OutputFolder

_RECORD = "demo.json"


class DemoFolder:
    """A folder in which the demo may replace only what it wrote, unchanged since."""

    def __init__(self, path: str) -> None:
        root = Path(path)
        if is_url(path) or root.is_file():
            raise UsageError(f"the demo writes to a local folder, and {path} is not one")
        self.monitors = root / "monitors.toml"
        self.reports = root / "flights.avro"
        self.page = root / "report.html"
        self.results = OutputFolder(root)
        self._digests = self.results.read_record(_RECORD) or {}
        if not self._digests and self.results.results("decisions"):
            raise UsageError(f"{path} holds another run's results: give --output another folder")
        for file in (self.monitors, self.reports, self.page):
            if file.exists() and _digest(file) != self._digests.get(file.name):
                raise UsageError(
                    f"{file} is not as the demo left it, and would be overwritten: "
                    "move it away, or give --output another folder"
                )

    def note_written(self, file: Path) -> None:
        """Let the next demo replace a file."""
        self._digests[file.name] = _digest(file)
        self.results.write_record(_RECORD, self._digests)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
