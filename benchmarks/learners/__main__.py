"""The learners against statsmodels and Adam, on one thread. Times are of the processor."""

import argparse
from importlib import import_module

import torch

PARTS = ["em", "ekf", "likelihood"]

parser = argparse.ArgumentParser("python -m benchmarks.learners", description=__doc__)
parser.add_argument("parts", nargs="+", choices=PARTS)
torch.set_num_threads(1)
for part in parser.parse_args().parts:
    import_module(f"benchmarks.learners.{part}").main()
