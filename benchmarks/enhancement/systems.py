"""The enhancers and recognisers that are compared, each trained once on a folder of links."""

import contextlib
import io
import shutil
from pathlib import Path
from typing import Any

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main as command
from hybrid_ssm.training.jobs.folder import CHECKPOINT


class Systems:
    """Trains on parts of ``data``, and keeps the runs under ``out``."""

    def __init__(self, data: Path, out: Path, settings: list[str]) -> None:
        self.out, self.settings = out, settings
        self.digits = sorted(data.glob("digits/train/clean/*.08"))
        self.sentences = sorted([*data.glob("arctic/*.wav"), *data.glob("ema/*/*_ne??.wav")])

    def enhancer(self, name: str, files: list[Path], *settings: str) -> Any:
        return self._trained("enhancement", name, files, [*self.settings, *settings])

    def recognizer(self, name: str, files: list[Path]) -> Any:
        return self._trained("digit_recognizer", name, files, [])

    def _trained(self, config: str, name: str, files: list[Path], settings: list[str]) -> Any:
        folder = self.out / f"{config}_{name}"
        if not (folder / "run" / "metrics.json").exists():
            shutil.rmtree(folder, ignore_errors=True)  # what an interrupted run left
            (corpus := folder / "train" / "clean").mkdir(parents=True)
            for file in files:
                (corpus / file.name).symlink_to(file.resolve())
            places = [f"--data.root={folder / 'train'}", f"--out={folder / 'run'}"]
            with contextlib.redirect_stdout(io.StringIO()):
                command(["train", "-c", config, *places, *settings])
        return hs.load(folder / "run" / CHECKPOINT)
