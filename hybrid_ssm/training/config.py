"""Configs: YAML files that name a system and a datamodule, and hold their settings."""

import re
from pathlib import Path
from typing import Any

import yaml

import hybrid_ssm
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.settings import suggestion
from hybrid_ssm.text import read_text
from hybrid_ssm.training.catalogue import SHIPPED, name_of
from hybrid_ssm.training.migrate import upgrade_config

_SECTIONS = [
    "format",
    "system",
    "datamodule",
    "model",
    "data",
    "trainer",
    "seed_everything",
    "init",
]
_OF_ONE_CORPUS = [
    "root",
    "test",
    "val",
    "group",
    "channels",
    "time",
    "states",
    "missing",
    "ema",
    "exclude",
    "audio_channel",
    "label_tier",
    "download",
    "download_url",
]


class _Loader(yaml.SafeLoader):
    """YAML without aliases, which patterns such as ``*1`` look like, and without repeated keys."""

    def fetch_alias(self) -> None:
        raise InputError(f"line {self.line + 1}: put quotes around a value that starts with *")

    def fetch_plain(self) -> None:
        if self.peek() in "\u201c\u201d\u201e\u2018\u2019":
            raise InputError(
                f"line {self.line + 1}: write straight quotes in place of {self.peek()}"
            )
        super().fetch_plain()

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [str(key.value) for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if names[index] in names[:index]:
                raise InputError(f"line {key.start_mark.line + 1}: {key.value} is given twice")
        return super().construct_mapping(node, deep)


# YAML 1.1 would read the stems 010 and 1_2 as eight and twelve, and the duration 1:30 as ninety.
for _kind in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", lambda _, node: _number(node.value))


def _number(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return text if re.match(r"0\d|.*_", text) else kind(text)
        except ValueError:
            continue
    return text


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(hybrid_ssm.__file__).parent
    # A wheel holds them inside the package, and a checkout beside it.
    paths = sorted(package.glob("configs/*.yaml")) or sorted(package.parent.glob("configs/*.yaml"))
    return {path.stem: path for path in paths}


def stored_config(
    checkpoint: dict[str, Any], system: str | None = None, datamodule: str | None = None
) -> dict[str, Any]:
    """The config in a checkpoint, naming only classes that are built in or that the user named.

    A datamodule may also come from the module of the user's ``system``, which is imported anyway.
    """
    from hybrid_ssm.training.checkpoint import system_class

    cls, saved = system_class(checkpoint, system), checkpoint["hybrid_ssm"]
    config = checkpoint.get("config")
    if not isinstance(config, dict):  # a plain Trainer wrote it
        config = {"model": checkpoint["hyper_parameters"]}
    if "splits" in saved["data"] or "data" not in config:
        config = config | {"data": saved["data"].get("settings")}
    name = str(saved["data"].get("name", "MODULE.CLASS"))
    beside = system is not None and name.rpartition(".")[0] == cls.__module__
    if not (datamodule or beside or name in SHIPPED["datamodule"]):
        raise InputError(
            "its datamodule is not built in, and a checkpoint imports nothing by itself: "
            f"name the class with --datamodule {name}"
        )
    names = {"system": system or name_of(cls), "datamodule": datamodule or name}
    return {key: value for key, value in config.items() if value is not None} | names


def for_new_data(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's settings of the data, less those that belong to its own corpus."""
    return {name: value for name, value in settings.items() if name not in _OF_ONE_CORPUS}


def read_config(name: str) -> dict[str, Any]:
    """The contents of a shipped config or of a file, in today's format."""
    shipped = shipped_configs()
    path = shipped.get(name, Path(name))
    if not path.exists():
        raise InputError(f"{name}: no such config or file; {suggestion(name, list(shipped))}")
    with naming(path):
        try:
            config = yaml.load(read_text(path).expandtabs(2).replace("\xa0", " "), _Loader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise InputError(f"line {line}: not valid YAML ({error.problem})") from None
        except (yaml.YAMLError, RecursionError):
            raise InputError("not valid YAML") from None
        for key in config if isinstance(config, dict) else ():
            if str(key).partition(".")[0] not in _SECTIONS:
                raise InputError(f"unknown key {key}; {suggestion(str(key), _SECTIONS)}")
        if not isinstance(config, dict) or not (config.get("system") and config.get("datamodule")):
            raise InputError("a config needs the keys 'system' and 'datamodule'")
        # A section with nothing under it is empty, not null.
        config = upgrade_config({k: v for k, v in config.items() if v is not None or "." in k})
    # A key such as model.modes has to come after its section, whose value it replaces.
    return {key: config[key] for key in sorted(config, key=lambda k: "." in k) if key != "format"}
