"""Generate a small corpus, train the neural hybrid on it, and invert a held-out file."""

import tempfile
from pathlib import Path

from hybrid_ssm.cli.main import main
from hybrid_ssm.data.ema.toy_speech import write_corpus


def run(*arguments: object) -> None:
    """Show a command, then run it."""
    print("\n$ hybrid-ssm", *arguments, flush=True)
    main([str(argument) for argument in arguments])


def demo() -> None:
    Path("lightning_logs").mkdir(exist_ok=True)
    folder = Path("lightning_logs", Path(tempfile.mkdtemp("", "demo_", "lightning_logs")).name)
    corpus, model, results = folder / "corpus", folder / "run", folder / "inverted"
    print(f"Generating simulated speech with known trajectories in {corpus}")
    write_corpus(corpus)
    data = "--data.root", corpus, "--data.test", "toy_0?0"
    run("train", "--config", "inversion_hybrid", *data, "--out", model)
    audio = corpus / "toy_010.wav"
    run("invert", model / "checkpoints/last.ckpt", audio, "--out", results, "--plot")
    print(f"\nTrajectories: {results / 'toy_010.csv'}\nPlot:         {results / 'toy_010.png'}")
    print(f"Logs:         .venv/bin/tensorboard --logdir {model}")


if __name__ == "__main__":
    demo()
