"""Tables for the terminal, and as Markdown."""

import re

_MARKUP = re.compile(r"[\\|*`]|<(?=[A-Za-z/!])|\](?=\()")  # in a channel's name, these are text


def score_table(scores: dict[str, float]) -> str:
    """The last stage's scores: a column for each, a row for each part, and then the whole."""
    stages = {key.partition("/")[0] for key in scores if "/" in key}
    stage = next((name for name in ("test", "val", "train") if name in stages), None)
    if stage is None:  # a module that names its scores in its own way
        return format_table([["score", "value"], *([k, f"{v:.4g}"] for k, v in scores.items())])
    cells: dict[str, dict[str, str]] = {}
    for key, value in scores.items():
        if key.startswith(f"{stage}/"):
            score, _, part = key.removeprefix(f"{stage}/").partition("/")
            cells.setdefault(part, {})[score] = (
                f"{value:.4g}" if abs(value) < 0.1 else f"{value:.3f}"
            )
    columns = list(dict.fromkeys(score for row in cells.values() for score in row))
    rows = [[stage, *columns]]
    for part in sorted(cells, key=lambda part: not part):
        rows.append([part or "overall", *(cells[part].get(score, "") for score in columns)])
    return format_table(rows)


def format_table(rows: list[list[str]]) -> str:
    """Rows of text in aligned columns, the first to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def markdown(tables: dict[str, list[list[str]]]) -> str:
    """Tables under their titles, with columns that line up as plain text too."""
    sections = []
    for title, cells in tables.items():
        rows = [[_MARKUP.sub(r"\\\g<0>", cell) for cell in row] for row in cells]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
        lines = (f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in ruled)
        sections.append(f"## {title}\n\n{''.join(lines)}")
    return "\n".join(sections)
