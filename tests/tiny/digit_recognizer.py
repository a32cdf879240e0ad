import numpy as np

from tests.tasks.robust_asr.digits import speak, write_digits


def arguments(folder):
    write_digits(folder)
    sizes = ["--model.states=4", "--model.gaussians=2", "--model.silence_gaussians=2"]
    return ["--config=digit_recognizer", f"--data.root={folder}", *sizes]


def outputs(system, folder):
    words = system.recognize((speak("21O", seed=7), 8000))
    return {"words": np.array([system.words.index(word) for word in words])}
