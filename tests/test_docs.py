"""The examples in the README and in docs/ work, and their links lead somewhere.

A page's blocks run in order, in a folder that holds the examples, a generated ``corpus`` and a
``speech.wav``. A block whose first line is a comment with a file's name is written to that file.
A block after ``<!-- not run -->`` is left out. So is a command with a placeholder in capitals, but
its settings are still checked if it trains.
"""

import re
import shlex
import shutil
from glob import glob
from pathlib import Path

import pytest

from hybrid_ssm.training.jobs import fit
from hybrid_ssm.training.system import System

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\s*)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\.venv/bin/)?(?:hybrid-ssm|python scripts/(?=train\.py))(.*)", re.M)
PLACEHOLDER = re.compile(r"\b[A-Z][A-Z0-9_]{2,}\b")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def commands(block):
    for line in COMMAND.findall(block.replace("\\\n", " ")):
        yield shlex.split(line.replace("train.py", "train", 1), comments=True)


@each_page
@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_examples(page, corpus, command, own_folder, monkeypatch):
    monkeypatch.setattr(System, "board", None)
    shutil.copytree(ROOT / "examples", own_folder, dirs_exist_ok=True)
    shutil.copytree(corpus, "corpus")
    shutil.copy(corpus / "toy_001.wav", "speech.wav")
    names = {}
    for skipped, language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file := re.match(r"# ([\w/]+\.(?:py|yaml))\n", block):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block)
        elif language == "python":
            code = compile(block, str(page), "exec")
            if not skipped:
                exec(code, names)
        for arguments in commands(block) if language == "sh" else ():
            trains = arguments[0] == "train"
            if not skipped and not PLACEHOLDER.search(" ".join(arguments)):
                expanded = [path for word in arguments for path in sorted(glob(word)) or [word]]  # noqa: PTH207
                command(*expanded, *["--trainer.max_epochs=1"] * trains)
            elif trains and "--resume" not in arguments:
                with monkeypatch.context() as patch:
                    patch.setattr(fit, "train", lambda *_: None)
                    command(*arguments)


@each_page
def test_links(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
