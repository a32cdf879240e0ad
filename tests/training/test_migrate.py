"""Older files keep their meaning, whatever today's defaults are."""

from pathlib import Path

import pytest
import torch
import yaml

import hybrid_ssm as hs
from hybrid_ssm.tasks.inversion import Hybrid
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.migrate import FORMAT
from hybrid_ssm.training.run import Run

RELEASED = Path(__file__).parents[1] / "released"
SAVED = sorted(RELEASED.glob("format_[12]/*/config.yaml"))


def saved(run):
    return yaml.safe_load((RELEASED / run / "config.yaml").read_text())


def flat(settings, prefix=""):
    if not isinstance(settings, dict):
        return {prefix[:-1]: settings}
    return {
        k: v for key, part in settings.items() for k, v in flat(part, f"{prefix}{key}.").items()
    }


@pytest.fixture
def read(tmp_path):
    def through_a_file(config):
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
        return read_config(str(tmp_path / "c.yaml"))

    return through_a_file


@pytest.mark.parametrize("path", SAVED, ids=lambda path: "/".join(path.parts[-3:-1]))
def test_a_saved_config_leaves_no_setting_to_todays_defaults(path):
    config = read_config(str(path))
    complete = Run("train", config, []).full_config()
    assert complete["format"] == FORMAT
    for section in ("model", "data"):
        assert flat(config[section]).keys() == flat(complete[section]).keys()


def test_a_saved_config_is_known_even_with_lines_cut(read):
    config = saved("format_1/inversion_hybrid")
    del config["data"]["root"], config["model"]["weight_decay"], config["trainer"]["max_epochs"]
    expected = {"model.weight_decay": 0.4, "model.context": 0, "trainer.max_epochs": 1000}
    expected |= {"data.folds": 0, "data.degradation.share": 0, "data.group": "number"}
    assert flat(read(config)).items() >= expected.items()


def test_a_config_by_hand_is_todays_unless_it_states_a_format(read):
    trainer = {"num_sanity_val_steps": 0, "log_every_n_steps": 1}
    config = {"system": "hybrid", "datamodule": "mocha", "model": {"width": 8}, "trainer": trainer}
    assert read(config) == config
    pinned = flat(read(config | {"format": 2}))
    assert (pinned["model.width"], pinned["model.members"], pinned["data.group"]) == (8, 1, "text")
    dotted = {"format": 2, "system": "jmls", "datamodule": "mocha", "model.ensemble": 2}
    assert Run("train", read(dotted), ["--data.root=corpus"]).model.settings["ensemble"] == 2
    for version, cause in ((FORMAT + 1, "from a newer hybrid_ssm"), ("two", "expected a number")):
        with pytest.raises(hs.InputError, match=rf"c\.yaml: .*{cause}"):
            read(config | {"format": version})


def test_an_older_name_for_a_part_is_respelled(read):
    config = saved("format_2/lds")
    config["model"]["shared"] = ["sensor"]
    assert read(config)["model"]["shared"] == ["observation"]


def test_a_subclass_of_a_shipped_system_is_upgraded_like_it(tmp_path):
    class Mine(Hybrid):
        pass

    checkpoint = torch.load(released := RELEASED / "format_1/inversion_hybrid/last.ckpt")
    checkpoint["hybrid_ssm"]["system"] = "Mine"
    torch.save(checkpoint, tmp_path / "mine.ckpt")
    mine, shipped = hs.load(tmp_path / "mine.ckpt", Mine), hs.load(released)
    assert mine.settings == shipped.settings and mine.settings["context"] == 0
    torch.testing.assert_close(mine.state_dict(), shipped.state_dict())
