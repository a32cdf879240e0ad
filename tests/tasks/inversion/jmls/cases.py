"""Small inverters, each trained once on the generated corpus."""

import json
import warnings
from functools import cache

import numpy as np

from hybrid_ssm.cli.main import main
from hybrid_ssm.data.ema.datamodule import MochaDataModule

SETTINGS = {
    "inversion_jmls": ["--model.modes=12", "--trainer.max_epochs=2"],
    "inversion_phones": ["--trainer.max_epochs=5", "--trainer.check_val_every_n_epoch=5"],
    "inversion_glds": [],
}


@cache
def trained(config, corpus):
    """The checkpoint and the scores of a run that tests on toy_010 and toy_020."""
    out = corpus.parent / f"trained_{config}"
    data = [f"--data.root={corpus}", "--data.test=*0", "--data.front_end.cepstra=8"]
    with warnings.catch_warnings():
        main(["train", f"--config={config}", f"--out={out}", *data, *SETTINGS[config]])
    return out / "checkpoints/last.ckpt", json.loads((out / "metrics.json").read_text())


@cache
def truth(corpus):
    """Each utterance's positions at the frame centres."""
    return {item["name"]: item["positions"] for item in MochaDataModule(corpus).utterances}


def rmse(estimate, positions):
    return np.sqrt(np.nanmean((estimate - positions) ** 2, 0)).mean()
