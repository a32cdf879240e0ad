"""One of several training processes. It runs each command of a JSON list, and notes refusals."""

import json
import os
import sys
from pathlib import Path

from hybrid_ssm.cli.main import main
from hybrid_ssm.training.system import System

System.board = None  # figures take longer than the training

if __name__ == "__main__":
    jobs = Path(sys.argv[1])
    for name, arguments in json.loads(jobs.read_text()).items():
        try:
            main([word.replace("{rank}", os.environ["RANK"]) for word in arguments])
        except SystemExit as end:
            if os.environ["RANK"] == "0":
                jobs.with_name(f"{name}.refusal").write_text(str(end.code))
