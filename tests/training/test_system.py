"""The plumbing, under a plain Lightning trainer, on a system small enough to check by hand."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import hybrid_ssm as hs
from hybrid_ssm.data.base import DataModule
from hybrid_ssm.training.checkpoint import load_model
from hybrid_ssm.training.em import EMSystem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


class Constants(DataModule):
    """The training data's mean is 8, and the validation data's is 5."""

    name = "constants"

    def __init__(self, root=None, batch_size=2):
        super().__init__(batch_size)

    def split(self):
        values = {"test": [0.0], "val": [5.0], "train": [6.0, 8.0, 10.0]}
        return {k: [{"features": np.full((2, 1), x)} for x in v] for k, v in values.items()}


class Halfway(EMSystem):
    """Each iteration goes a share of the way to the mean: by default to 4, 6, 7 and so on."""

    name = "halfway"
    monitor = "error"

    def __init__(self, share=0.5, note=None, patience=0):
        super().__init__(patience)
        self.share = share

    def build(self, description):
        self.register_buffer("mean", torch.zeros((), dtype=torch.float64))

    def expect(self, batch):
        x, frames = batch["features"], batch["lengths"].sum()
        return {"sum": x.sum(), "frames": frames, "log_likelihood": -(x - self.mean).square().sum()}

    def maximise(self, statistics):
        self.mean += self.share * (statistics["sum"] / statistics["frames"] - self.mean)

    def assess(self, batch):
        return {"error": (batch["features"].mean() - 0.1 - self.mean).abs(), "frames": 1}


def fit(system, folder, epochs, resume=None):
    saver = ModelCheckpoint(folder, "last", enable_version_counter=False)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, callbacks=[saver], **quiet)
    trainer.fit(system, Constants(root=folder), ckpt_path=resume)
    return trainer


def test_the_last_checkpoint_holds_the_final_m_step(tmp_path):
    assert fit(Halfway(), tmp_path, epochs=3).global_step == 6
    assert hs.load(tmp_path / "last.ckpt", Halfway).mean == 7


def test_paths_and_numpy_arguments_become_plain_values(tmp_path):
    fit(Halfway(np.float64(0.25), note=[Path("a"), np.arange(2)]), tmp_path, epochs=1)
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert saved["hyper_parameters"] == {"share": 0.25, "note": ["a", [0, 1]], "patience": 0}


def test_patience_goes_back_to_the_best_and_stays_there(tmp_path):
    assert fit(Halfway(patience=2), tmp_path, epochs=9).current_epoch == 3
    stopped = hs.load(tmp_path / "last.ckpt", Halfway)
    assert stopped.mean == 4
    assert stopped.scores["val/error"] == pytest.approx(0.9)
    fit(resumed := Halfway(patience=2), tmp_path, epochs=20, resume=tmp_path / "last.ckpt")
    assert resumed.mean == 4


@pytest.mark.parametrize("epochs", [2, 3])
def test_the_best_are_kept_when_the_epochs_run_out_first(epochs, tmp_path):
    fit(system := Halfway(patience=5), tmp_path, epochs)
    for ended in (system, hs.load(tmp_path / "last.ckpt", Halfway)):
        assert ended.mean == 4
        assert ended.scores["val/error"] == pytest.approx(0.9)


def test_training_goes_on_from_the_latest_parameters_and_not_from_the_best(tmp_path):
    fit(Halfway(patience=5), tmp_path, epochs=2)
    fit(resumed := Halfway(patience=5), tmp_path, epochs=4, resume=tmp_path / "last.ckpt")
    fit(whole := Halfway(patience=5), tmp_path / "whole", epochs=4)
    assert resumed.mean == 4 and resumed.scores == whole.scores
    fit(last := Halfway(patience=0), tmp_path, epochs=5, resume=tmp_path / "last.ckpt")
    assert last.mean == 7.75


def test_a_setting_may_be_named_frame(tmp_path):
    class Framed(Halfway):
        def __init__(self, frame=1, **others):
            super().__init__(**others)

    fit(Framed(frame=7, share=0.25), tmp_path, epochs=1)
    settings = hs.load(tmp_path / "last.ckpt", Framed).settings
    assert (settings["frame"], settings["share"]) == (7, 0.25)


def test_a_released_coder_gets_its_frame_back_from_its_config(tmp_path):
    released = Path(__file__).parents[1] / "released/format_1/codec_dpcm/last.ckpt"
    checkpoint = torch.load(released)
    assert "frame" not in checkpoint["hyper_parameters"]
    checkpoint["config"]["model"]["frame"] = 0.02
    torch.save(checkpoint, path := tmp_path / "last.ckpt")
    assert hs.load(path).trained.hop == load_model(path).hop == 2 * load_model(released).hop


def test_divergence_is_an_error_and_is_not_saved(tmp_path):
    with pytest.raises(hs.NumericalError, match="diverged"):
        fit(Halfway(share=float("inf")), tmp_path, epochs=1)
    assert not list(tmp_path.iterdir())


def test_splits_come_in_the_usual_order():
    assert list(Constants().splits) == ["train", "val", "test"]
