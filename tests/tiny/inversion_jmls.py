from hybrid_ssm.data.ema.toy_speech import write_corpus


def arguments(folder):
    write_corpus(folder, utterances=7, phones=4)
    return [
        "--config=inversion_jmls",
        f"--data.root={folder}",
        "--data.front_end.cepstra=6",
        "--model.modes=3",
        "--model.ensemble=2",
    ]


def outputs(system, folder):
    write_corpus(folder, utterances=1, phones=3, seed=1)
    track = system.invert(folder / "toy_001.wav")
    return {"means": track.means, "stds": track.stds}
