"""Runs of any multichannel time series."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from hybrid_ssm.data.base import DataModule
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.cache import Stored, cached, prepare_all
from hybrid_ssm.data.folders import Selection, find_files
from hybrid_ssm.data.series.description import SeriesDescription
from hybrid_ssm.data.series.simulation import GUESS, TRUTH, LinearSimulation
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.roles import Chosen, Names
from hybrid_ssm.formats.tables.series import read_run, read_runs

TABLES = (".csv", ".tsv")


class SeriesDataModule(DataModule):
    """Runs with ``name`` and ``features (T, m)``, and perhaps ``states`` and ``regimes``.

    Args:
        root: a .npz file, a table, or a folder with a table for each run; by default, Deng and
            Shen's simulation.
        test: patterns for the runs to test on; by default a share of them. In a .npz file they are
            named run_0, run_1 and so on.
        val: patterns for the runs to validate on; by default a share of them.
        held_out: that share.
        simulation: what to simulate, when there is no root.
        batch_size: runs in a batch.
        num_workers: processes that load batches.
        group: what a share keeps together: text, speaker, utterance, or a regular expression for
            the name.
        time: a table's columns of time, as names or regular expressions; by default they are
            found. With [], the rows are taken as they come.
        states: its columns of known states; by default state_1, state_2 and so on.
        channels: its columns to learn; by default all that have no other role.
        missing: the numbers that mean missing; by default the usual marks, such as -999, where
            they lie apart from the measurements.
    """

    name = "series"

    def __init__(
        self,
        root: Path | None = None,
        test: Selection = None,
        val: Selection = None,
        held_out: float = 0.1,
        simulation: LinearSimulation = LinearSimulation(),
        batch_size: int = 64,
        num_workers: int = 0,
        group: str = "text",
        time: Names = None,
        states: Names = None,
        channels: Names = None,
        missing: list[float] | None = None,
    ) -> None:
        super().__init__(batch_size, num_workers, test, val, held_out, group)
        if root is None and (test or val):
            raise InputError("data.test and data.val choose among files: give --data.root too")
        self.root, self.simulation = None if root is None else Path(root), simulation
        self.chosen, self.missing = Chosen(time, states, channels), missing

    def describe(self) -> SeriesDescription:
        if self.trained_on:
            return self.trained_on
        if self.root is None:
            return SeriesDescription(
                channels=["y0", "y1", "y2"],
                states=3 * self.simulation.observed,
                regimes=0,
                truth=TRUTH,
                guess=GUESS,
            )
        counts = [int(run["regimes"].max()) + 1 for run in self.runs if "regimes" in run]
        first = self.runs[0]
        states = first["states"].shape[1] if "states" in first else 0
        return {"channels": first["channels"], "states": states, "regimes": max(counts, default=0)}

    def split(self) -> dict[str, Sequence[Item]]:
        if self.root is None:
            return {**self.simulation.draw()}
        splits = self.divide(self.runs)
        if self.trained_on and self.trained_on["channels"] != self.runs[0]["channels"]:
            known, found = (", ".join(each["channels"]) for each in (self.trained_on, self.runs[0]))
            raise InputError(f"{self.root}: has the channels {found}, but the model has {known}")
        return {split: [self.runs[index] for index in indices] for split, indices in splits.items()}

    def summary(self) -> list[str]:
        roles = self.runs[0].get("roles", {}) if self.root else {}
        lines = (f"  {role}: {', '.join(names)}" for role, names in roles.items())
        return [*super().summary(), *["columns"] * bool(roles), *lines]

    @cached_property
    def runs(self) -> Sequence[Item]:
        """Every run under the root, all with the same columns."""
        assert self.root
        if self.root.suffix.lower() == ".npz":
            return [
                run | {"name": f"run_{b}", "channels": run["channels"].tolist()}
                for b, run in enumerate(read_runs(self.root, self.missing))
            ]
        single = self.root.is_file() or self.root.suffix.lower() in TABLES
        paths = [self.root] if single else find_files(self.root, TABLES)
        paths = [path for path in paths if self.wants(self._name(path), path)]
        if not paths:
            raise InputError(f"{self.root}: no .csv or .tsv files here")
        runs = prepare_all(self._prepare, paths)
        usual = Counter(run["columns"] for run in runs).most_common(1)[0][0]
        odd = [
            f"{path}: has the columns {run['columns']}, but others have {usual}"
            for path, run in zip(paths, runs, strict=True)
            if run["columns"] != usual
        ]
        if odd:
            raise InputError("\n".join(odd))
        return runs

    def _prepare(self, path: Path) -> Stored:
        reading = self.chosen, self.missing
        run = cached([path], [self.name, *reading], lambda: read_run(path, *reading))
        roles: dict[str, list[str]] = {}
        for name, role in run["roles"].tolist():
            roles.setdefault(role, []).append(name)
        columns = [*roles["channel"], *roles.get("state", []), *["regime"] * ("regime" in roles)]
        told = {"channels": roles["channel"], "roles": roles, "columns": ", ".join(columns)}
        return Stored(run.path, **run.extras | told, name=self._name(path))

    def _name(self, path: Path) -> str:
        assert self.root
        if path == self.root:
            return path.stem
        return path.relative_to(self.root).with_suffix("").as_posix()
