"""What the tiny runs of the hidden dynamic model share."""

import numpy as np

from hybrid_ssm.data.ema.toy_speech import write_corpus


def speech_arguments(folder):
    write_corpus(folder, utterances=7, phones=4)
    return [f"--data.root={folder}", "--data.front_end.cepstra=4", "--model.hidden=2"]


def speech_outputs(system, folder):
    write_corpus(folder, utterances=1, phones=3, seed=1)
    track = system.invert(folder / "toy_001.wav")
    return {"means": track.means, "stds": track.stds}


def token_outputs(system, folder):
    features = np.sin(np.arange(20 * 12).reshape(20, 12) / 7)
    track, ranking = system.invert(features), system.rank(features, ["iy s", "aa n t"])
    return {"means": track.means, "stds": track.stds, "ranking": np.array(ranking)}
