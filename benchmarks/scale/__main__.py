"""Scale and faults, measured on a corpus in MOCHA's layout. Other arguments go to train.

Needs Linux. The status is 1 if a killed run resumes to another result.
"""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.scale.audio import forms, hour
from benchmarks.scale.training import growth, kills

# A child's peak memory counts its parent's, so those that import torch here come last.
MEASURES = {measure.__name__: measure for measure in (growth, hour, forms, kills)}

parser = argparse.ArgumentParser(
    "python -m benchmarks.scale", description=__doc__, allow_abbrev=False
)
parser.add_argument("measures", nargs="+", choices=MEASURES)
parser.add_argument("--data.root", dest="root", type=Path, required=True)
options, rest = parser.parse_known_args()
train = ["train", "--config=inversion_jmls", f"--data.root={options.root}", *rest]
with tempfile.TemporaryDirectory() as folder:
    os.environ["HYBRID_SSM_CACHE"] = f"{folder}/cache"
    for name, measure in MEASURES.items():
        if name in options.measures:
            measure(train, options.root, Path(folder))
