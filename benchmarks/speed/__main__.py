"""Race the library against its peers: ``make bench``, or ``python -m benchmarks.speed``."""

import argparse
from importlib import import_module
from pathlib import Path

import jax
import torch
from matplotlib.figure import Figure

from benchmarks.speed.race import Race
from hybrid_ssm import native

GROUPS = [
    "kalman",
    "gradients",
    "nonlinear",
    "recorded",
    "switching",
    "learning",
    "scan",
    "streaming",
    "hdm",
]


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
    print("| Work | Ours | Fastest peer | Ratio | All peers (first call, s) |\n|" + "---|" * 5)
    finished = []
    for group in (name for name in GROUPS if name in (options.only or GROUPS)):
        for race in import_module(f"benchmarks.speed.{group}").races():
            race.run(options.rounds)
            print(_row(race), flush=True)
            finished.append(race)
    if "scaling" in (options.only or ["scaling"]):
        import_module("benchmarks.speed.scaling").report(options.rounds)
    if finished:
        _plot(finished, options.plot)
        print(f"\nPlot: {options.plot}")


def _row(race: Race) -> str:
    peers = "; ".join(f"{n} {r.cost:.3g} ({r.first_call:.1f})" for n, r in race.peers.items())
    return f"| {race.name} | {race.ours.cost:.3g} | {race.fastest} | {race.ratio:.1f} | {peers} |"


def _plot(races: list[Race], path: Path) -> None:
    names = [f"{race.name} ({race.fastest})" for race in reversed(races)]
    ratios = [race.ratio for race in reversed(races)]
    figure = Figure((10, 1 + 0.28 * len(races)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times as fast as the fastest peer")
    axes.bar_label(axes.barh(names, ratios), fmt="%.1f", padding=3)
    axes.set_xlim(min(1, *ratios) / 1.1, 3 * max(ratios))
    axes.margins(y=0.01)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


if __name__ == "__main__":
    main()
