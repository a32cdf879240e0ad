"""A run's folder."""

from pathlib import Path

CHECKPOINT = Path("checkpoints", "last.ckpt")
