"""Configs: YAML files that name a system and a datamodule, and hold their settings."""

from pathlib import Path
from typing import Any

import yaml

import hybrid_ssm
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.settings import suggestion


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(hybrid_ssm.__file__).parent
    # A wheel holds them inside the package, and a checkout beside it.
    paths = sorted(package.glob("configs/*.yaml")) or sorted(package.parent.glob("configs/*.yaml"))
    return {path.stem: path for path in paths}


def read_config(name: str) -> dict[str, Any]:
    """The contents of a shipped config, or of a file."""
    shipped = shipped_configs()
    path = shipped.get(name, Path(name))
    if not path.exists():
        raise InputError(f"{name}: no such config or file; {suggestion(name, list(shipped))}")
    with naming(path):
        try:
            config = yaml.safe_load(path.read_bytes())
        except yaml.YAMLError as error:
            raise InputError(" ".join(str(error).split())) from None
        if not isinstance(config, dict) or not {"system", "datamodule"} <= config.keys():
            raise InputError("a config needs the keys 'system' and 'datamodule'")
    return config
