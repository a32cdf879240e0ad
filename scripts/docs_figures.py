"""Draw the pictures of the manual's walks again, by running their Python blocks in docs/."""

import contextlib
import re
from pathlib import Path

WALKS = ["tracking", "gradients"]

if __name__ == "__main__":
    with contextlib.chdir(Path(__file__).parents[1] / "docs"):
        for walk in WALKS:
            text = Path(f"{walk}.md").read_text(encoding="utf-8")
            exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), {})
