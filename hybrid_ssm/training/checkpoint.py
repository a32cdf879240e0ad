"""Checkpoints. Reading one runs no code of its own, and imports nothing that it names.

They get passed around, so they hold no path of their corpus and no name of a recording. The run's
folder keeps these in `SPLIT`, from which reading fills them in.
"""

import inspect
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import write_text
from hybrid_ssm.seeds import seed_of
from hybrid_ssm.settings import construct
from hybrid_ssm.training.catalogue import class_path, find_class, installed_system, shipped
from hybrid_ssm.training.migrate import FORMAT, upgrade_checkpoint

SPLIT = "split.json"

_PRIVATE = ("root", "test", "val", "exclude")  # the settings of the data that may hold names
_LEFT_OUT = "<not stored>"  # in place of a setting that is not a plain value


def read_checkpoint(path: Path | str) -> dict[str, Any]:
    """A checkpoint's contents, on the CPU and in today's format."""
    with naming(path), Path(path).open("rb") as file:
        try:
            _verify(file)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            int(checkpoint["hybrid_ssm"]["format"])
        except Exception:  # a damaged file can make torch raise nearly anything
            raise InputError("not a hybrid_ssm checkpoint, or a damaged one") from None
        with _undamaged():
            upgrade_checkpoint(checkpoint)
    for folder in Path(path).resolve().parents[:2]:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            kept, data = json.loads((folder / SPLIT).read_bytes()), checkpoint["hybrid_ssm"]["data"]
            if _anonymous(kept)["splits"] == data["splits"]:  # or it is another run's
                data |= {"splits": kept["splits"], "settings": data["settings"] | kept["settings"]}
    return checkpoint


def complete_checkpoint(
    checkpoint: dict[str, Any], cls: type, settings: Any, data: dict[str, Any], **entries: Any
) -> None:
    """Add to Lightning's checkpoint what `load` and the commands need."""
    checkpoint.pop("datamodule_hyper_parameters", None)
    checkpoint["hyper_parameters"] = _storable(settings)
    checkpoint["hybrid_ssm"] = entries | {
        "format": FORMAT,
        "system": vars(cls).get("name", cls.__name__),
        "class": class_path(cls),
        "data": _storable(_anonymous(data) if "splits" in data else data),
    }


def write_split(folder: Path, data: dict[str, Any]) -> None:
    """Keep in a run's folder what its checkpoints leave out of the identity of the data."""
    if "splits" in data:
        settings = {key: value for key, value in data["settings"].items() if key in _PRIVATE}
        write_text(folder / SPLIT, json.dumps({"settings": settings, "splits": data["splits"]}))


def _anonymous(data: dict[str, Any]) -> dict[str, Any]:
    splits = {
        side: [[seed_of(name) if isinstance(name, str) else name, of] for name, of in utterances]
        for side, utterances in data["splits"].items()
    }
    settings = {key: value for key, value in data["settings"].items() if key not in _PRIVATE}
    return data | {"settings": settings, "splits": splits}


def load(path: Path | str, system: Any = None) -> Any:
    """The trained system in a checkpoint, on the CPU and ready for use.

    Args:
        path: the checkpoint.
        system: for a system of your own, its class or that class's import path. If it takes
            arguments that a checkpoint cannot hold, such as a network, give an instance to fill.
    """
    checkpoint = read_checkpoint(path)
    with naming(path):
        if not isinstance(system, torch.nn.Module):
            cls = system_class(checkpoint, system)
            _require_settings(checkpoint, cls)
            with _undamaged():
                system = construct(cls, checkpoint["hyper_parameters"])
        with _undamaged():
            restore(system, checkpoint)
    return system.eval()


def load_model(path: Path | str, system: str | None = None) -> Any:
    """What runs the model in a checkpoint: if it is shipped, without the wait for Lightning."""
    checkpoint = read_checkpoint(path)
    with naming(path), _undamaged():
        saved = checkpoint["hybrid_ssm"]
        if system or not (cls := shipped("model", saved["system"])):
            return load(path, system)
        model = cls(saved["description"], checkpoint["hyper_parameters"])
        state = checkpoint["state_dict"]
        model.load_state_dict({key: state[f"trained.{key}"] for key in model.state_dict()})
    model.name = saved["system"]
    return model.eval()


def describe(path: Path | str) -> Iterator[str]:
    """Lines that say what a checkpoint holds, whatever its system."""
    checkpoint = read_checkpoint(path)
    with naming(path), _undamaged():
        saved = checkpoint["hybrid_ssm"]
        yield f"checkpoint of a {saved['system']} model"
        yield ", ".join(f"{key} {value}" for key, value in checkpoint["hyper_parameters"].items())
        if source := saved["data"].get("settings", {}).get("root") or saved["data"].get("name"):
            yield f"trained on {source}"
        if splits := saved["data"].get("splits"):
            yield ", ".join(f"{name}: {len(each)}" for name, each in splits.items()) + " utterances"
        for key in ("channels", "phones", "words"):
            if names := saved["description"].get(key):
                yield f"{key}: {' '.join(map(str, names)) if isinstance(names, list) else names}"
        scores = saved["scores"].items()
        yield from (f"{key}: {value:.4g}" for key, value in scores if key.count("/") <= 1)


def system_class(checkpoint: dict[str, Any], given: type | str | None) -> Any:
    """The class that a checkpoint opens as: the one ``given``, or a shipped or installed one."""
    with _undamaged():
        saved = checkpoint["hybrid_ssm"]
        name, path = str(saved["system"]), str(saved.get("class", ""))
    if given:
        cls = given if isinstance(given, type) else find_class("system", given)
        require_system(saved, cls)
        return cls
    if cls := shipped("system", name) or installed_system(name, path):
        return cls
    hint = path if "." in path and not path.startswith("__main__") else "MODULE.CLASS"
    raise InputError(
        f"its system, {name}, is not built in, and a checkpoint imports nothing by itself: "
        f"name the class with --system {hint}, or with system= in Python"
    )


def require_system(saved: Mapping[str, Any], cls: type) -> None:
    """Refuse the checkpoint of another system than this class, or than one that it extends."""
    names = [vars(base).get("name", base.__name__) for base in cls.__mro__]
    if saved["system"] not in (*names, cls.__name__):
        raise InputError(f"the checkpoint holds a {saved['system']}, not a {names[0]}")


def restore(system: Any, checkpoint: dict[str, Any]) -> None:
    """Give a system a checkpoint's state, if its settings leave room for that."""
    require_system(checkpoint["hybrid_ssm"], type(system))
    system.on_load_checkpoint(checkpoint)
    try:
        system.load_state_dict(checkpoint["state_dict"])
    except RuntimeError:
        saved, ours = checkpoint["hyper_parameters"], getattr(system, "settings", system.hparams)
        changed = [f"model.{k} {v}" for k, v in saved.items() if repr(ours.get(k, v)) != repr(v)]
        cause = f"they need {', '.join(changed)}" if changed else "is it another model's?"
        raise InputError(f"its parameters do not fit the model: {cause}") from None


def _storable(value: Any) -> Any:
    """Plain settings, less the objects that `read_checkpoint` would refuse to unpickle."""
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item) for item in value]
    kinds = bool, int, float, str, bytes, type(None), torch.Tensor, torch.dtype
    return value if type(value) in kinds else _LEFT_OUT


def _require_settings(checkpoint: dict[str, Any], cls: type) -> None:
    for name, value in checkpoint.get("hyper_parameters", {}).items():
        is_object = _LEFT_OUT in repr(value) or "'class_path'" in repr(value)
        if is_object and name in inspect.signature(cls).parameters:
            raise InputError(
                f"its setting {name} is an object, which a checkpoint does not hold: make the "
                f"system yourself, and pass it as system={cls.__name__}({name}=...)"
            )


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"a damaged checkpoint ({error!r:.100})") from error


def _verify(file: BinaryIO) -> None:
    """Check the sums that torch ignores, and refuse what would unpack to more than the file."""
    with zipfile.ZipFile(file) as archive:
        if any(member.compress_type for member in archive.infolist()) or archive.testzip():
            raise zipfile.BadZipFile
    file.seek(0)
