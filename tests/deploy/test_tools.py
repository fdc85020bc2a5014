import pytest

from deploy.tools import KAFKA, PRISM, Tool, ToolError


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("LDPSTREAM_TOOLS", str(tmp_path))


@pytest.mark.parametrize(("tool", "advice"), [(KAFKA, "Maven, and a JDK"), (PRISM, "install Go")])
def test_a_missing_program_is_named(monkeypatch, tool, advice):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(ToolError, match=advice):
        tool.install()


def test_a_failed_build_leaves_nothing_and_a_good_one_happens_once(tmp_path):
    builds = []

    def build(_, target):
        builds.append(target)
        (target / "program").touch()
        if len(builds) == 1:
            raise ToolError("the network went away")

    tool = Tool("example", (), build)
    with pytest.raises(ToolError):
        tool.install()
    assert not list(tmp_path.iterdir())
    assert (tool.install() / "program").exists()
    assert tool.install().parent == tmp_path
    assert len(builds) == 2
