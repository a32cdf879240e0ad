"""Train a system: the same as ``hybrid-ssm train``."""

import sys

from hybrid_ssm.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
