"""Training and testing an inverter on each of ``k`` folds, in a folder that can be resumed.

The folder holds ``config.yaml``, ``folds.json``, and for each fold the model ``last.ckpt``, the
test frames ``truth.npz``, and each method's estimates as ``<method>.npy``.
"""

import copy
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import yaml
from lightning import seed_everything
from torch.utils.data import DataLoader

from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.dividing import deal_folds, exactly
from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.data.phones import phone_classes
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write, locked, write_text
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.settings import construct, require
from hybrid_ssm.tasks.inversion.crossval.held_out import HeldOut
from hybrid_ssm.tasks.inversion.system import Inverter
from hybrid_ssm.text import read_text
from hybrid_ssm.training.jobs.folder import is_unused
from hybrid_ssm.training.jobs.saving import LastCheckpoint
from hybrid_ssm.training.migrate import upgrade_config
from hybrid_ssm.training.run import Run


def cross_validate(
    run: Run,
    out: Path,
    folds: int,
    group: str | None,
    methods: Sequence[str] = (),
    start: Path | None = None,
) -> dict[str, HeldOut]:
    """Do what is still to do in ``out``, and return the results of each method.

    Without ``methods`` the system's own is used. With ``start``, each fold goes on from its model
    in that finished cross-validation of the same folds.
    """
    model, data = run.model, run.datamodule
    if not isinstance(model, Inverter) or not isinstance(data, MochaDataModule):
        name = run.names["system"]
        raise InputError(f"crossval takes an inverter of articulography, not a {name} model")
    require(data.test is None, "data.test", "null, since the folds are the tests", data.test)
    known = model.model_type.methods
    for method in methods:
        expected = f"one of {', '.join(known)}" if known else f"none for a {model.name} model"
        require(method in known, "--method", expected, method)
    processes = run.make_trainer([], logger=False).world_size
    require(processes == 1, "trainer.devices", "1 in crossval", processes)
    options = {method: {"method": method} for method in methods}
    options = options or {model.settings.get("method", model.name): {}}

    data.prepare_data()
    dealt = deal_folds([item["name"] for item in data.utterances], folds, group or data.group)
    _untrained(model).prepare_for(_holding_out(data, dealt[0]))
    # The names of the cached features depend on the files' content.
    content = json.dumps([[item.path.name, item["segments"]] for item in data.utterances])
    corpus = hashlib.sha256(content.encode()).hexdigest()
    with locked(out):
        _claim(out, run.full_config(), {"corpus": corpus, "folds": dealt})
        for number, names in enumerate(dealt, 1):
            folder = out / f"fold_{number}"
            due = {name: v for name, v in options.items() if not (folder / f"{name}.npy").exists()}
            if due:
                print(f"fold {number} of {folds}: {len(names)} test utterances", flush=True)
                fold = _holding_out(data, names)
                system = _train(run, _untrained(model), fold, folder, start and start / folder.name)
                _test(system, fold, folder, due)
    return {name: read_results(out, name) for name in options}


def finished_methods(out: Path) -> list[str]:
    """The methods that have results for every fold."""
    folders = _fold_folders(out)
    found = [{path.stem for path in folder.glob("*.npy")} for folder in folders]
    return sorted(set.intersection(*found))


def read_results(out: Path, method: str) -> HeldOut:
    """One method's results, all folds end to end."""
    folds = []
    for folder in _fold_folders(out):
        try:
            with np.load(folder / "truth.npz") as truth:
                folds.append({**truth, "estimates": np.load(folder / f"{method}.npy")})
        except Exception:  # a damaged file can make NumPy raise nearly anything
            raise InputError(f"{folder}: its results are damaged; delete it to redo them") from None
    joined = {key: np.concatenate([fold[key] for fold in folds]) for key in folds[0]}
    return HeldOut(**joined | {"channels": folds[0]["channels"]})


def _fold_folders(out: Path) -> list[Path]:
    return [out / f"fold_{index + 1}" for index in range(len(_read_plan(out)["folds"]))]


def _read_plan(out: Path) -> dict[str, Any]:
    with naming(out / "folds.json"):
        try:
            plan = json.loads(read_text(out / "folds.json"))
            plan["config"] = upgrade_config(plan["config"])
            return {key: plan[key] for key in ("config", "corpus", "folds")}
        except (ValueError, LookupError, TypeError):
            raise InputError("not the record of a cross-validation") from None


def _claim(out: Path, config: dict[str, Any], plan: dict[str, Any]) -> None:
    """Start a folder, or make sure that it was started for the same job."""
    # The corpus is known by its content, so it may move.
    plan = plan | {"config": config | {"data": config["data"] | {"root": None}}}
    if (out / "folds.json").exists():
        for key, value in _read_plan(out).items():
            if value != plan[key]:
                raise InputError(
                    f"{out}: this run differs from it in its {key}; give another --out"
                )
    elif not is_unused(out):
        raise InputError(f"{out}: not empty, and not a cross-validation; give another --out")
    else:
        write_text(out / "folds.json", json.dumps(plan, indent=1) + "\n")
    write_text(out / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _untrained(model: Inverter) -> Inverter:
    return construct(type(model), model.settings)


def _holding_out(data: MochaDataModule, names: list[str]) -> MochaDataModule:
    """The same corpus, not read again, with these utterances for its test."""
    fold = copy.copy(data)
    fold.test = exactly(names)
    fold.settings = data.settings | {"test": fold.test}
    return fold


def _train(
    run: Run, system: Inverter, fold: MochaDataModule, folder: Path, start: Path | None
) -> Inverter:
    config = run.full_config()
    config["data"]["test"] = fold.test
    seed_everything(config["seed_everything"] or 0, verbose=False)
    saver = LastCheckpoint(folder / "last.ckpt", config)
    trainer = run.make_trainer([saver], logger=False)
    resume = saver.path if saver.path.exists() else start and start / saver.path.name
    trainer.fit(system, fold, ckpt_path=resume, weights_only=True)
    return system.eval()


@torch.no_grad()
def _test(system: Inverter, fold: MochaDataModule, folder: Path, due: dict[str, Any]) -> None:
    items, table = fold.splits["test"], phone_classes(system.description["phones"])
    positions = [item["positions"] for item in items]
    classes = [
        _classes(item, system.front_end.times(len(x)), table)
        for item, x in zip(items, positions, strict=True)
    ]
    with atomic_write(folder / "truth.npz") as file:
        np.savez_compressed(
            file,
            names=[item["name"] for item in items],
            lengths=[len(x) for x in positions],
            channels=system.channels,
            classes=np.concatenate(classes),
            positions=np.concatenate(positions).astype(np.float32),
        )
    for name, options in due.items():
        parts = []
        for batch in cast(DataLoader, fold.test_dataloader()):
            means, _ = system.predict(batch, **options)
            parts.append(means[valid_frames(batch["lengths"], means.shape[1])].float())
        with atomic_write(folder / f"{name}.npy") as file:
            np.save(file, torch.cat(parts).numpy())


def _classes(item: Item, times: np.ndarray, table: dict[str, str]) -> np.ndarray:
    """``(T,)``: the class of the phone at each time, and empty text where there is none."""
    classes = np.full(len(times), "", object)
    for start, end, phone in item["segments"] or []:
        classes[(start <= times) & (times < end)] = table[phone]
    return classes.astype(str)
