from fnmatch import fnmatch

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Categorical, MixtureSameFamily, Normal

from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.ema import MochaDataModule
from hybrid_ssm.tasks.inversion import Hybrid

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture(scope="module")
def fitted(corpus):
    system = Hybrid(width=8, dilations=(1,), chains=4, modes=2, members=3)
    data = MochaDataModule(corpus, test="*0", folds=3, held_out=0.15)
    Trainer(max_epochs=1, accelerator="cpu", **QUIET).fit(system, data)
    return system, data


def test_all_but_the_test_is_trained_on_and_the_folds_are_even(fitted):
    _, data = fitted
    served = sorted(name for batch in data.train_dataloader() for name in batch["name"])
    assert served == [f"toy_{number:03}" for number in range(1, 20) if number != 10]
    assert sorted(data.fold_of.values()) == [0, 0, 0, 1, 1, 1, 2, 2, 2]


def test_a_member_learns_nothing_from_its_own_fold(fitted):
    system, data = fitted
    system.zero_grad()
    own = [item for item in data.splits["val"] if data.fold_of[item["name"]] == 1]
    system.loss(collate(own))[0].backward()
    moved = [any(p.grad.any() for p in network.parameters()) for network in system.learners]
    assert moved == [True, False, True]


def test_validation_scores_each_utterance_by_the_member_that_left_it_out(fitted):
    system, data = fitted
    errors = [
        system.predict(collate([item]) | {"member": [data.fold_of[item["name"]]]})[0][0]
        - torch.tensor(item["positions"])
        for item in data.splits["val"]
    ]
    rmse = np.sqrt(np.mean(torch.cat(errors).numpy() ** 2, 0)).mean()
    assert system.scores["val/rmse"] == pytest.approx(rmse, rel=1e-5)


@pytest.mark.parametrize("folds", [0, 2])
def test_the_networks_are_mixed_by_their_weights(corpus, folds):
    system = Hybrid(width=8, dilations=(1,), chains=4, modes=2, members=2, cepstral_weight=0.25)
    ssl = {"model": "any", "layers": [1], "size": 3}
    system.build(MochaDataModule(corpus).describe() | {"ssl": ssl, "folds": folds})
    means, variances = torch.randn(4, 5).double(), torch.rand(4, 5).double()
    shares = torch.tensor([0.1, 0.4, 0.1, 0.4], dtype=torch.float64)
    # Under cross-fitting each member is a mixture of its own.
    shape = (2, 2) if folds else (1, 4)
    parts = Normal(*(v.T.unflatten(1, shape) for v in (means, variances.sqrt())))
    mixture = MixtureSameFamily(Categorical(shares.view(shape)), parts)
    ours = system.trained.combine(list(zip(means, variances, strict=True)))
    torch.testing.assert_close(ours, (mixture.mean.mean(1), mixture.variance.mean(1)))


@pytest.mark.parametrize("members", [1, 3, 4])
def test_any_size_of_ensemble_trains_and_draws_its_figures(members, corpus, tmp_path):
    system = Hybrid(width=8, dilations=(1,), chains=4, modes=2, members=members)
    trainer = Trainer(
        max_epochs=1, accelerator="cpu", **QUIET | {"logger": TensorBoardLogger(tmp_path)}
    )
    trainer.fit(system, MochaDataModule(corpus, test="*0", folds=3))
    events = EventAccumulator(trainer.logger.log_dir).Reload()
    assert "val/trajectories" in events.Tags()["images"]


@pytest.mark.parametrize("added", ["toy_003", "toy_00[3-8]"])
def test_after_init_no_member_is_scored_on_a_text_that_it_has_heard(corpus, added):
    earlier, data = (MochaDataModule(corpus, test="*0", folds=3, exclude=e) for e in (added, None))
    data.start_from(earlier.identity())
    assert data.fold_of and all(fnmatch(name, added) for name in data.fold_of)
    assert len(data.served("train")) == 18


def test_after_init_on_the_same_texts_each_member_keeps_its_fold(corpus):
    earlier, data = (MochaDataModule(corpus, test="*0", folds=3) for _ in range(2))
    data.start_from(earlier.identity())
    assert data.fold_of == earlier.fold_of != {}


def test_named_validation_utterances_are_never_trained_on(corpus):
    data = MochaDataModule(corpus, val="*5", folds=3)
    assert not data.fold_of and data.served("train") == data.splits["train"]


def test_a_model_that_is_no_ensemble_refuses_folds(command, corpus):
    arguments = "--config=inversion_jmls", "--data.root", corpus, "--data.folds=2"
    assert "data.folds" in command("train", *arguments, fails=True).err
