"""How long `invert` takes on one short file, beside importing torch.

python benchmarks/start.py CKPT AUDIO
"""

import argparse
import subprocess
import sys
import tempfile
import time

ROUNDS = 7


def seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("audio")
    options = parser.parse_args()
    bare, whole = [], []
    for _ in range(ROUNDS):
        bare.append(seconds("-c", "import torch"))
        with tempfile.TemporaryDirectory() as out:
            command = "invert", options.checkpoint, options.audio, "--out", out
            whole.append(seconds("-m", "hybrid_ssm", *command))
    print(f"import torch {min(bare):.2f} s, invert {min(whole):.2f} s; the least of {ROUNDS}")


if __name__ == "__main__":
    main()
