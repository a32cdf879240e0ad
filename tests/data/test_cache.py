import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hybrid_ssm.data.cache import cached, prepare_all
from hybrid_ssm.errors import InputError
from hybrid_ssm.files import warn_of


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRID_SSM_CACHE", str(tmp_path / "cache"))
    (tmp_path / "a.wav").write_text("sound")
    return tmp_path / "a.wav"


def fetch(source, settings, fresh):
    """The cached number, which is ``fresh`` if it has to be computed."""
    return cached([source], settings, lambda: {"x": np.array(fresh)})["x"]


def test_the_key_is_content_and_settings_not_the_name(source):
    assert fetch(source, {"rate": 1}, 1) == 1
    moved = source.rename(source.with_name("b.wav"))
    assert fetch(moved, {"rate": 1}, 2) == 1
    assert fetch(moved, {"rate": 2}, 3) == 3
    moved.write_text("noise")
    assert fetch(moved, {"rate": 1}, 4) == 4


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-30], lambda b: b"", lambda b: b.replace(b"<i8", b"<f8")]
)
def test_a_damaged_entry_is_computed_again(damage, source):
    path = cached([source], None, lambda: {"x": np.array(1)}).path
    path.write_bytes(damage(path.read_bytes()))
    assert fetch(source, None, 2) == 2


def test_runs_may_fill_one_entry_at_once(source):
    together = threading.Barrier(4)

    def compute():
        together.wait(timeout=60)
        return {"x": np.arange(100_000)}

    with ThreadPoolExecutor(4) as pool:
        entries = list(pool.map(lambda _: cached([source], None, compute), range(4)))
    assert [entry["x"][-1] for entry in entries] == [99_999] * 4
    assert list(entries[0].path.parent.iterdir()) == [entries[0].path]


def test_an_unusable_cache_is_one_error_that_names_the_way_out(source):
    source.with_name("cache").write_text("not a folder")
    with pytest.raises(InputError, match="HYBRID_SSM_CACHE") as caught:
        prepare_all(lambda settings: fetch(source, settings, 1), range(5))
    assert len(str(caught.value).splitlines()) == 1


def test_a_second_run_gives_the_same_warnings_under_the_present_names(source, monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    together = threading.Barrier(2)

    def prepare(path):
        def compute():
            together.wait(timeout=60)
            warn_of(path, f"a fault of {path.read_text()}")
            warnings.warn("of no file", stacklevel=1)
            together.wait(timeout=60)
            return {"x": np.array(1)}

        return cached([path], None, compute)

    def said(*paths):
        with pytest.warns(UserWarning) as caught:
            assert list(prepare_all(prepare, paths)[0]) == ["x", "content"]
        return [str(each.message).replace(f"{source.parent}{os.sep}", "") for each in caught]

    (other := source.with_name("b.wav")).write_text("noise")
    first = said(source, other)
    assert first == ["a.wav: a fault of sound", "of no file", "b.wav: a fault of noise"]
    together.abort()  # from here on, computing fails
    assert said(source, other) == first
    moved = other.rename(other.with_name("c.wav"))
    assert said(moved) == ["c.wav: a fault of noise", "of no file"]
