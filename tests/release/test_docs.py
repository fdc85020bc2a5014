"""The examples in the README and the docs run, and their links lead somewhere.

`python` and `sh` blocks are run, in order, in an empty folder. `toml` blocks are monitor files. A
block with `title="NAME"` is saved under that name. `bash` marks commands that need a server.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ldpstream.config import parse_config

ROOT = Path(__file__).parents[2]
PAGES = {
    str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
RUNNABLE = re.compile(r"^```(python|sh|toml)\b", re.MULTILINE)


@pytest.mark.parametrize(
    "name", sorted(n for n, p in PAGES.items() if RUNNABLE.search(p.read_text()))
)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for folder in ("pipelines", "schemas"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    namespace = {"__name__": "example"}
    for language, title, code in BLOCK.findall(PAGES[name].read_text()):
        if title:
            Path(title).write_text(code)
        if language == "toml":
            parse_config(code)
        elif language == "python":
            exec(compile(code, name, "exec"), namespace)
        elif language == "sh":
            subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    page = PAGES[name]
    prose = BLOCK.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text()
    assert [name for name in PAGES if name != "README.md" and f"({name})" not in readme] == []
