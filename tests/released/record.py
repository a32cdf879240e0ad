"""Keep a tiny run of each system that has none yet: ``python -m tests.released.record``.

What is kept here stands for what users have stored. Add to it, and never change it.
"""

import contextlib
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main
from hybrid_ssm.training.migrate import FORMAT

HERE = Path(__file__).resolve().parent


def record(name, target):
    tiny = import_module(f"tests.tiny.{name}")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        corpus, inputs = Path("corpus"), Path("inputs")
        corpus.mkdir(), inputs.mkdir()
        main(["train", *map(str, tiny.arguments(corpus)), "--trainer.max_epochs=2", "--out=run"])
        outputs = tiny.outputs(hs.load("run/checkpoints/last.ckpt"), inputs)
        target.mkdir(parents=True)
        np.savez_compressed(target / "outputs.npz", **outputs)
        shutil.copy("run/checkpoints/last.ckpt", target)
        config = Path("run/config.yaml").read_text().replace(f"{Path.cwd()}/", "")
        (target / "config.yaml").write_text(config)


if __name__ == "__main__":
    for path in sorted(HERE.parent.glob("tiny/[!_]*.py")):
        if not (target := HERE / f"format_{FORMAT}" / path.stem).exists():
            record(path.stem, target)
