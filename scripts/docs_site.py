"""MkDocs hooks: the pages that lie outside docs/, and a reference made from the exports."""

import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
OUTSIDE = {
    "index.md": "README.md",
    "changelog.md": "CHANGELOG.md",
    "contributing.md": "CONTRIBUTING.md",
}


def on_config(config: Any) -> None:
    """The pages come in the order of the README's table."""
    listed = re.findall(r"^\| \[(.*?)\]\(docs/(.*?)\)", _read("README.md"), re.MULTILINE)
    config.nav = [
        {"Home": "index.md"},
        *({title: page} for title, page in listed if not title.startswith("`")),
        {"Reference": "reference.md"},
        {"Examples": [f"examples/{path.stem}.md" for path in EXAMPLES]},
        {"Changelog": "changelog.md"},
        {"Contributing": "contributing.md"},
    ]


def on_files(files: Files, config: Any) -> None:
    pages = {page: _read(source).replace("](docs/", "](") for page, source in OUTSIDE.items()}
    pages["reference.md"] = "\n\n".join(_reference())
    for path in EXAMPLES:
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{_read(path)}```\n"
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links that leave docs/ to the pages made above."""
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)
    for page, source in OUTSIDE.items():
        markdown = re.sub(rf"\]\((?:\.\./)?{source}", f"]({page}", markdown)
    return markdown


def _reference() -> Iterator[str]:
    yield "# Reference\n\nEvery name that a package exports, from its docstring."
    for path in sorted(ROOT.glob("hybrid_ssm/**/__init__.py"), key=lambda p: p.parent):
        if "__all__" not in _read(path):
            continue
        package = import_module(".".join(path.parent.relative_to(ROOT).parts))
        yield f"## `{package.__name__}`"
        for value in (getattr(package, name) for name in package.__all__):
            if callable(value):
                yield f"::: {value.__module__}.{value.__qualname__}"


def _read(path: Path | str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")
