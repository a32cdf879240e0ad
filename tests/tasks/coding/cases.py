"""What the tests of the speech coders share: sums over all paths, signals, and tiny runs."""

import itertools

import numpy as np
import torch
from scipy import signal

from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.ema.toy_speech import write_corpus

DECODERS = ["plug-in", "filter", "smoother"]


def path_posteriors(chain, y):
    """Each path (P, T) of a chain, and (T, P) its probability given the levels up to each frame."""
    A, initial, levels, noise = (np.asarray(value) for value in vars(chain).values())
    paths = np.array(list(itertools.product(range(len(A)), repeat=len(y))))
    prior = initial[paths[:, 0]] * A[paths[:, :-1], paths[:, 1:]].prod(1)
    densities = np.exp(-0.5 * ((np.asarray(y) - levels[paths]) / noise) ** 2)
    joint = prior * np.nan_to_num(densities, nan=1).cumprod(1).T
    return paths, joint / joint.sum(1, keepdims=True)


def means_over_paths(model, y, u):
    """(T, T, n): at [i, t] the mean of the state at frame t, given the levels up to frame i."""
    paths, posteriors = path_posteriors(model.chain, y)
    C, D, states = model.C.numpy(), model.D.numpy(), [np.zeros((len(paths), model.C.shape[1], 1))]
    for modes, inputs in zip(paths.T, np.asarray(u), strict=True):
        states.append(C[modes] @ states[-1] + D[modes] @ inputs[:, None])
    return np.einsum("ip,tpn->itn", posteriors, np.array(states[1:])[..., 0])


def at_lag(means, lag):
    frames = np.arange(len(means))
    return means[np.minimum(frames + lag, frames[-1]), frames]


def speech(seed, sounds=10):
    """Vowels and hisses of 0.12 s each at 8 kHz, and whether each sample is voiced."""
    random, pieces, voicing = np.random.default_rng(seed), [], []
    for sound in random.integers(5, size=sounds):
        formants = [(300, 2300), (700, 1200), (450, 800), (500, 1800), (2600, 3400)][sound]
        poles = 0.9 * np.exp(2j * np.pi * np.array(formants) / 8000)
        drive = random.normal(0, 0.01 if sound < 4 else 0.1, 960)
        drive[:: random.integers(45, 70)] += sound < 4
        piece = signal.lfilter([1], np.poly([*poles, *poles.conj()]).real, drive - drive.mean())
        pieces.append(0.1 * piece / piece.std())
        voicing += [sound < 4] * len(piece)
    return np.concatenate(pieces).astype(np.float32), np.array(voicing)


def as_batch(utterances):
    return collate([{"features": samples} for samples in utterances])


def trained(codec, epochs=3):
    torch.manual_seed(0)
    batch = as_batch([speech(seed)[0] for seed in range(6)])
    codec.build({"rate": 8000})
    codec.initialise([batch])
    for _ in range(epochs):
        codec.maximise(codec.expect(batch))
    return codec.trained


def snr(decoded, original):
    return 10 * np.log10(np.sum(np.square(original)) / np.sum(np.square(decoded - original)))


def tiny_arguments(folder):
    write_corpus(folder, utterances=7, phones=2)
    return [f"--data.root={folder}", "--model.modes=4", "--model.order=4"]


def tiny_outputs(system, folder, excitation_noise=0.0):
    write_corpus(folder, utterances=1, phones=1, seed=1)
    received = system.encode(folder / "toy_001.wav").through(1.0, excitation_noise)
    return {decoder: system.decode(received, decoder)[1200:1700] for decoder in DECODERS}
