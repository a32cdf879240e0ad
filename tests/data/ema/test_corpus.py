import shutil

import numpy as np
import pytest

import hybrid_ssm as hs
from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.reader import Articulograph
from hybrid_ssm.formats.tables.est import parse_est, write_est
from tests.data.ema import labs

pytestmark = pytest.mark.filterwarnings("ignore:.*(audio channel|before its header)")


@pytest.fixture
def root(corpus, tmp_path):
    for path in corpus.glob("toy_00[1-6].*"):
        shutil.copy(path, tmp_path)
    return tmp_path


def positions(root, **settings):
    return np.vstack(
        [item["positions"][:50] for item in MochaDataModule(root, **settings).utterances]
    )


@pytest.mark.parametrize("layout", ["wave", "front", "carstens"])
def test_a_lab_s_files_give_the_same_positions(layout, root, tmp_path_factory):
    labs.rewrite(sorted(root.glob("*.ema")), lab := tmp_path_factory.mktemp("lab"), layout)
    first, references = (1, None) if layout == "carstens" else (4, [1, 2, 3])
    ema = Articulograph(names=dict(enumerate(["tb", "tt", "ll"], first)), references=references)
    found = positions(lab, ema=ema, channels=["tb_x", "tb_z", "tt_z", "ll_z"])
    # The axes are those of the head's mean pose, which six recordings leave some way off.
    errors = found - positions(root)
    assert np.isnan(errors).mean() < 0.03 and np.nanstd(errors, 0).max() < 0.2


def test_a_checkpoint_remembers_how_its_corpus_was_read(root, command, tmp_path_factory):
    labs.rewrite(sorted(root.glob("*.ema")), lab := tmp_path_factory.mktemp("lab"), "front")
    with pytest.warns(UserWarning, match="ch1, ch2, ch3 move as one body"):
        MochaDataModule(lab).setup("fit")
    settings = "--data.ema.references=[1,2,3]", "--data.ema.names={4: tb}", "--data.audio_channel=1"
    short = "--trainer.max_epochs=1", "--data.channels=[tb_x,tb_z]", "--out", root / "run"
    command("train", "--config=inversion_glds", "--data.root", lab, *settings, *short)
    description = hs.load(root / "run/checkpoints/last.ckpt").description
    assert description["audio_channel"] == 1 and description["bandwidth"] > 7500

    (lab / "toy_001.tsv").unlink()
    data = MochaDataModule(lab, ema=Articulograph(references=[1, 2, 3]))
    data.trained_on = description
    assert data.corpus.template.tolist() == description["references"]


def test_files_without_a_partner_are_named_and_left_out(root):
    (root / "toy_001.ema").rename(root / "toy_palate.ema")
    with pytest.warns(UserWarning) as caught:
        assert len(MochaDataModule(root).utterances) == 5
    assert [str(w.message).split()[-1] for w in caught] == ["toy_001.wav", "toy_palate.ema"]
    (root / "toy_002.wav").write_bytes(b"")
    assert len(MochaDataModule(root, exclude=["*palate", "toy_00[12]"]).utterances) == 4


def test_coils_may_end_early_in_some_recordings_but_not_in_most(root):
    def cut(path):
        times, channels, values = parse_est(path.read_bytes())
        write_est(path, times[:100], channels, values[:100])

    cut(root / "toy_001.ema")
    with pytest.warns(UserWarning, match="ends well before its audio in 1: toy_001"):
        lost = np.isnan(MochaDataModule(root).utterances[0]["positions"]).all(1)
    assert not lost[:26].any() and lost[28:].all()
    for path in root.glob("*.ema"):
        cut(path)
    with pytest.raises(InputError, match=r"data\.max_mismatch"):
        MochaDataModule(root).setup("fit")


@pytest.mark.parametrize(("name", "cause"), [("toy_001.lab", "words"), ("all.mlf", "MLF")])
def test_faulty_labels_are_kept_for_a_model_that_needs_them(name, cause, root):
    (root / "toy_001.lab").unlink()
    (root / name).write_text("This was easy for us.")
    fault = MochaDataModule(root).utterances[0]["label_fault"]
    assert name in fault and cause in fault
