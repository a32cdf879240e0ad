from pathlib import Path

from tests.released.interface import METHODS, exported, offered, packaged, promised


def test_the_interface_is_the_recorded_one():
    now, before = offered(), promised()
    assert not before - now, "released programs rely on these"
    assert not now - before, "if these are for good, run python -m tests.released.interface"


def test_the_docs_list_every_public_name():
    page = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    names = [name.rpartition(".")[2] for name in (*exported(), *packaged())]
    names += " ".join(METHODS.values()).split()
    assert [name for name in names if name != "forward" and f"`{name}" not in page] == []
