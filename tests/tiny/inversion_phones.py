from hybrid_ssm.data.ema.toy_speech import write_corpus


def arguments(folder):
    write_corpus(folder, utterances=7, phones=4)
    return [
        "--config=inversion_phones",
        f"--data.root={folder}",
        "--data.front_end.cepstra=5",
        "--data.front_end.deltas=0",
        "--model.derivatives=1",
        "--model.alpha=0.01",
    ]


def outputs(system, folder):
    write_corpus(folder, utterances=1, phones=3, seed=1)
    free = system.invert(folder / "toy_001.wav")
    led = system.invert(folder / "toy_001.wav", labels=folder / "toy_001.lab")
    return {"means": free.means, "stds": free.stds, "transcribed": led.means}
