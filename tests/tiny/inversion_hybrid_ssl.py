import contextlib
import shutil
from pathlib import Path

import pytest

from hybrid_ssm.data.ema.toy_speech import write_corpus
from tests.tiny import inversion_jmls
from tests.tiny._hybrid import SMALL

# Made by `write_speech_model`, and kept, since another transformers may draw other weights.
ENCODER = Path(__file__).parents[1] / "released/format_1/inversion_hybrid_ssl/encoder"


def arguments(folder):
    pytest.importorskip("transformers")
    write_corpus(folder, utterances=7, phones=4)
    shutil.copytree(ENCODER, folder / "encoder")
    ssl = [f"--data.ssl.model={folder / 'encoder'}", "--data.ssl.layers=[1,2]"]
    return ["--config=inversion_hybrid_ssl", f"--data.root={folder}", *ssl, *SMALL]


def outputs(system, folder):
    pytest.importorskip("transformers")
    with contextlib.chdir(ENCODER.parent):  # where a model's folder is looked for, once it is gone
        return inversion_jmls.outputs(system, folder)
