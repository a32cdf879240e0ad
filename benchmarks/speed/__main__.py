"""Race the library against its peers: ``make bench``, or ``python -m benchmarks.speed``."""

import argparse
from importlib import import_module
from pathlib import Path

import jax
import torch
from matplotlib.figure import Figure

from benchmarks.speed.race import Race
from hybrid_ssm import native

GROUPS = ["kalman", "nonlinear", "switching", "learning", "hdm"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*GROUPS, "scaling"], help="these groups")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each runner takes")
    parser.add_argument("--plot", type=Path, default=Path("build/speed.png"))
    options = parser.parse_args()
    # Before any peer is imported, because JAX fixes these at its first operation.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", torch.get_num_threads())

    print(f"{native.instruction_set()}, {torch.get_num_threads()} threads, float64; µs a frame\n")
    print(
        "| Work | Ours | Peer | Ratio | Target | All peers (first call, s) |" + "\n|" + "---|" * 6
    )
    finished = []
    for group in (name for name in GROUPS if name in (options.only or GROUPS)):
        for race in import_module(f"benchmarks.speed.{group}").races():
            race.run(options.rounds)
            print(*_rows(race), sep="\n", flush=True)
            finished.append(race)
    if "scaling" in (options.only or ["scaling"]):
        import_module("benchmarks.speed.scaling").report(options.rounds)
    if finished:
        _plot(finished, options.plot)
        print(f"\nPlot: {options.plot}")


def _rows(race: Race) -> list[str]:
    peers = "; ".join(f"{n} {r.cost:.3g} ({r.first_call:.1f})" for n, r in race.peers.items())
    return [
        f"| {race.name} | {race.ours.cost:.3g} | {name} | {ratio:.1f} | {target:g} | {peers} |"
        for name, ratio, target in race.ratios()
    ]


def _plot(races: list[Race], path: Path) -> None:
    rows = [(f"{r.name} ({peer})", *values) for r in races for peer, *values in r.ratios()]
    names, ratios, targets = zip(*reversed(rows), strict=True)
    figure = Figure((9, 1 + 0.3 * len(rows)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times faster than the peer")
    axes.bar_label(axes.barh(names, ratios, label="measured"), fmt="%.0f", padding=3)
    axes.plot(targets, names, "k|", markersize=14, label="target")
    axes.set_xlim(1, 2 * max(*ratios, *targets))
    axes.legend(loc="upper right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


if __name__ == "__main__":
    main()
