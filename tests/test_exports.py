import subprocess
import sys

import hybrid_ssm as hs


def test_every_public_name_resolves():
    assert all(getattr(hs, name) is not None for name in hs.__all__)


def test_the_mathematics_imports_without_lightning():
    script = """
import sys
import hybrid_ssm as hs
assert "torch" not in sys.modules
[getattr(hs, name) for name in hs.__all__ if name != "load"]
from hybrid_ssm.nn import *
assert "lightning" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
