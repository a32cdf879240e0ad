import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.data.ema import MochaDataModule
from hybrid_ssm.nn.encoders import ConvEncoder, RecurrentEncoder
from hybrid_ssm.tasks.inversion import Hybrid

SMALL = {"width": 8, "dilations": (1,), "chains": 4, "modes": 2}


def built(description, **settings):
    system = Hybrid(**SMALL | settings)
    system.build(description)
    return system


@pytest.fixture(scope="module")
def description(corpus):
    return MochaDataModule(corpus).describe()


def test_each_network_starts_from_one_with_its_features(description):
    description = description | {"ssl": {"model": "any", "layers": [1], "size": 3}}
    source = built(description, members=2, recurrent=True)
    system = built(description, members=3, recurrent=True)
    system.take_over(source)
    kinds = [type(network.encoder) for network in system.learners]
    assert kinds == [ConvEncoder, RecurrentEncoder] * 3
    for network, number in zip(system.learners, [0, 1, 2, 3, 0, 1], strict=True):
        donor = source.trained.networks[number]
        torch.testing.assert_close(network.state_dict(), donor.state_dict(), rtol=0, atol=0)


def test_outputs_are_taken_by_the_name_of_their_channel(description):
    source, (first, second, *_) = built(description), description["channels"]
    system = built(description | {"channels": [second, "new_x", first]})
    fresh = system.learners[0].mixing.weight[1].clone()
    system.take_over(source)
    theirs = source.trained.networks[0].mixing.weight
    assert torch.equal(system.learners[0].mixing.weight, torch.stack([theirs[1], fresh, theirs[0]]))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"width": 6}, "model.width 8"), ({"recurrent": False}, "model.recurrent")],
)
def test_networks_that_do_not_fit_are_refused(description, settings, cause):
    description = description | {"ssl": {"model": "any", "layers": [1], "size": 3}}
    with pytest.raises(hs.InputError, match=cause):
        built(description, **settings).take_over(built(description))
