"""Train a system: the same as ``hybrid-ssm train``."""

from hybrid_ssm.cli.main import launch

if __name__ == "__main__":
    launch("train")
