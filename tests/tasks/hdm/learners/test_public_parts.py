import torch

from benchmarks.speed.hdm import public_ekf
from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.hdm import HDMDataModule
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.tasks.hdm import HDMEKF
from hybrid_ssm.tasks.hdm.jacobian import unflatten
from hybrid_ssm.tasks.hdm.learners.parameter_ekf import update_belief
from hybrid_ssm.tasks.hdm.parameters import Variances
from tests.inference.oracle import close


def test_the_kernel_is_the_joint_ekf_on_the_public_modules():
    # phi is known, since the module's parameter is its logit.
    system = HDMEKF(known=["phi"], variances=Variances(targets=900, weights=1e-6), state_noise=25)
    (data := HDMDataModule()).setup("fit")
    system.prepare_for(data)
    system.initialise(data.sample(2000))
    model, (frames, phones) = system.trained(), system.unpack(collate(data.splits["train"][:1]))
    y, phones = frames.values[:, :40].double(), phones[:, :40]
    belief = system.covariance, system.layout
    weights, _, innovations = update_belief(model, *belief, Frames.read(y, None), phones, "joint")
    prior = {"f.targets": 900} | {f"h.{name}": 1e-6 for name in ("w1", "b1", "w2", "b2")}
    ours, f, h = public_ekf(system, y[0], phones[0], prior_variance=prior, window=1, cautious=False)
    learned = unflatten(model, weights)
    close(ours, innovations[0], 1e-6)
    close(f.targets, learned.targets, 1e-6)
    close(h.network().first, learned.network.first, 1e-6)
    assert not torch.allclose(f.targets, model.targets)
