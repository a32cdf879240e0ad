"""The report of a cross-validation: Markdown to read, CSV to compute with, and plots."""

import math
from collections.abc import Sequence
from pathlib import Path

from hybrid_ssm.evaluation.plots import plot_bars, save_figure
from hybrid_ssm.evaluation.tables import markdown
from hybrid_ssm.files import write_text
from hybrid_ssm.formats.tables.writing import write_csv
from hybrid_ssm.tasks.inversion.crossval.held_out import Comparison, HeldOut

Rows = list[list[str]]

_SCORES = {"rmse": "RMSE (mm)", "nrmse": "normalised RMSE", "correlation": "correlation"}
COMPARISON_COLUMNS = ["RMSE gain (mm)", "95% interval", "p", "Z, RMSE", "Z, correlation"]


def write_report(
    folder: Path, results: dict[str, HeldOut], pairs: Sequence[tuple[str, str]] = ()
) -> str:
    """Write the tables and plots of ``results``, and test each of ``pairs`` (baseline, other).

    Returns the Markdown.
    """
    first = next(iter(results.values()))
    channels: list[str] = first.channels.tolist()
    scores = {
        name: {subset: result.scores(mask) for subset, mask in result.subsets().items()}
        for name, result in results.items()
    }
    # The empty channel is the mean of them all.
    suffixes = {channel: f"/{channel}" for channel in channels} | {"": ""}
    lines = [
        [name, subset, channel, *(values.get(score + suffix, "") for score in _SCORES)]
        for name, subsets in scores.items()
        for subset, values in subsets.items()
        for channel, suffix in suffixes.items()
    ]
    write_csv(folder / "scores.csv", [["system", "frames", "channel", *_SCORES], *lines])

    overall = [
        [name, subset, *(_cell(values, score) for score in _SCORES)]
        for name, subsets in scores.items()
        for subset, values in subsets.items()
        if subset in ("all", "speech")
    ]
    tables = {"Overall": [["system", "frames", *_SCORES.values()], *overall]}
    for subset, title in {"all": "all frames", "speech": "without silence"}.items():
        if all(subset in subsets for subsets in scores.values()):
            columns = {name: subsets[subset] for name, subsets in scores.items()}
            parts = {c: {name: (v, f"/{c}") for name, v in columns.items()} for c in channels}
            tables[f"By articulator, {title}"] = _side_by_side("channel", parts)
    if classes := [subset for subset in first.subsets() if subset not in ("all", "speech")]:
        parts = {c: {name: (v.get(c, {}), "") for name, v in scores.items()} for c in classes}
        tables["By phone class"] = _side_by_side("class", parts)
        bars = {
            name: {c: subsets.get(c, {}).get("rmse", math.nan) for c in classes}
            for name, subsets in scores.items()
        }
        save_figure(plot_bars(bars, "phone class", "RMSE (mm)"), folder / "classes.png")
    bars = {
        name: {c: subsets["all"].get(f"nrmse/{c}", math.nan) for c in channels}
        for name, subsets in scores.items()
    }
    save_figure(plot_bars(bars, "channel", "normalised RMSE"), folder / "articulators.png")
    if pairs:
        tables["Paired tests"] = _tests(folder, results, pairs, channels)
    text = markdown(tables)
    write_text(folder / "results.md", text)
    return text


def comparison_cells(comparison: Comparison) -> list[str]:
    """The entries under `COMPARISON_COLUMNS`."""
    (value, low, high, p), *z_scores = comparison
    interval = f"{low:+.3f} to {high:+.3f}"
    return [f"{value:+.3f}", interval, f"{p:.3f}", *(f"{z:.1f}" for z in z_scores)]


def _cell(scores: dict[str, float], key: str) -> str:
    return f"{scores[key]:.3f}" if key in scores else ""


def _side_by_side(corner: str, parts: dict[str, dict[str, tuple[dict[str, float], str]]]) -> Rows:
    """A row for each part, from each system's scores and the suffix that selects among them."""
    shown = {"rmse": "RMSE", "correlation": "r"}
    head = [f"{name}: {title}" for name in next(iter(parts.values())) for title in shown.values()]
    body = [
        [part, *(_cell(v, score + suffix) for v, suffix in systems.values() for score in shown)]
        for part, systems in parts.items()
    ]
    return [[corner, *head], *body]


def _tests(
    folder: Path, results: dict[str, HeldOut], pairs: Sequence[tuple[str, str]], channels: list[str]
) -> Rows:
    """Write the tests of every channel, and return those of all channels together."""
    tests = {
        (baseline, other, channel): results[other].against(results[baseline], channel or None)
        for baseline, other in pairs
        for channel in [*channels, ""]
    }
    head = "baseline system channel gain low high p z_rmse z_correlation"
    lines = [[*key, *test.gain, test.z_rmse, test.z_correlation] for key, test in tests.items()]
    write_csv(folder / "tests.csv", [head.split(), *lines])
    body = [[*pair, *comparison_cells(tests[*pair, ""])] for pair in pairs]
    return [["baseline", "system", *COMPARISON_COLUMNS], *body]
