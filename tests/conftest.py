import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings

from hybrid_ssm import native
from hybrid_ssm.cli.main import main

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HYBRID_SSM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real test data, which may not be redistributed."""
    folder = os.environ.get("HYBRID_SSM_TEST_DATA")
    if not folder:
        pytest.skip("needs real recordings: set HYBRID_SSM_TEST_DATA to their folder")
    assert Path(folder).is_dir(), f"HYBRID_SSM_TEST_DATA: {folder} is not a folder"
    return Path(folder).resolve()


@pytest.fixture(params=["torch", "native"])
def backend(request):
    return request.param


@pytest.fixture(params=native.instruction_sets())
def instruction_set(request, monkeypatch):
    """Each build of the core that this processor runs, in turn."""
    monkeypatch.setenv("HYBRID_SSM_SIMD", request.param)
    return request.param


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """Twenty generated utterances, toy_001 to toy_020. Copy the folder before changing it."""
    from hybrid_ssm.data.ema.toy_speech import write_corpus

    folder = tmp_path_factory.mktemp("corpus")
    write_corpus(folder, utterances=20, phones=8)
    return folder


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """An empty working directory, whose modules are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    """Runs ``hybrid-ssm`` in this process. Unless ``fails``, it has to succeed."""

    def run(*arguments, fails=False):
        status = 0
        try:
            with warnings.catch_warnings():
                main([str(argument) for argument in arguments])
        except SystemExit as end:
            status = end.code or 0
        out, err = capsys.readouterr()
        if isinstance(status, str):
            status, err = 1, f"{err}{status}\n"
        assert bool(status) == fails, err or out
        return Outcome(status, out, err)

    return run
