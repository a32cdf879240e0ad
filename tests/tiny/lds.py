import numpy as np

import hybrid_ssm as hs


def series():
    generator = np.random.default_rng(0)
    y = generator.standard_normal((10, 20, 3)).cumsum(1) + generator.standard_normal((10, 20, 3))
    y[generator.random(y.shape) < 0.1] = np.nan
    return y, np.tile(np.arange(20) // 10, (10, 1))


def arguments(folder):
    y, regimes = series()
    np.savez(folder / "runs.npz", y=y, regimes=regimes, lengths=np.arange(11, 21))
    return ["--config=lds", f"--data.root={folder / 'runs.npz'}", "--data.batch_size=3"]


def outputs(system, folder):
    y, regimes = series()
    posterior = hs.kalman_smoother(system.model.along(regimes[:1]), y[:1])
    return {"means": posterior.means.numpy(), "variances": posterior.variances.numpy()}
