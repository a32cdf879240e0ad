import subprocess
import sys


def test_the_mathematics_imports_without_lightning():
    script = """
import sys
import hybrid_ssm as hs, hybrid_ssm.cli.main, hybrid_ssm.cli.train
assert "torch" not in sys.modules
[getattr(hs, name) for name in hs.__all__ if name != "load"]
from hybrid_ssm.nn import *
assert "lightning" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
