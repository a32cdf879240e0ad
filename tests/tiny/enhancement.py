from tests.tasks.robust_asr.digits import hiss, speak, write_digits


def arguments(folder):
    write_digits(folder)
    small = "--model.components=5", "--model.network_steps=3"
    return ["--config=enhancement", f"--data.root={folder}", *small]


def outputs(system, folder):
    clean = speak("21", seed=7)
    return {"features": system.enhance((clean + 0.2 * hiss()[: len(clean)], 8000))}
