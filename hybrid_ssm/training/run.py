"""A run: the system, its data and its trainer, made from a config and the command line."""

import copy
import inspect
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn, cast

import torch
import yaml
from jsonargparse import set_parsing_settings
from jsonargparse._common import parsing_settings
from jsonargparse.typing import register_type
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import LightningEnum

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import require, suggestion
from hybrid_ssm.training.catalogue import find_class, search_working_directory
from hybrid_ssm.training.datamodules import Divided
from hybrid_ssm.training.jobs.trainer import make_trainer
from hybrid_ssm.training.migrate import FORMAT
from hybrid_ssm.training.system import SplitWarning, System

_TRAINER = {"accelerator": "cpu", "devices": 1, "num_sanity_val_steps": 0, "log_every_n_steps": 1}
_USUAL_IMPORTS = dict(parsing_settings["import_path_verdicts"])
# Without these no config could be saved with Lightning's Timer, or its StochasticWeightAveraging.
yaml.SafeDumper.add_multi_representer(LightningEnum, lambda out, one: out.represent_str(one.value))
register_type(torch.device)

# Advice from Lightning and torchmetrics that does not apply to these systems.
_NOISE = [
    "does not have many workers",
    "GPU available but not used",
    "LeafSpec",
    "was called before the ``update`` method",
    "Total length of `list` across ranks is zero",
    "Using `DistributedSampler` with the dataloaders",
    "`training_step` returned `None`",
    "LightningCLI's args parameter is intended",
    "``instantiate_classes`` was deprecated",
    "only one JsonargparseDeprecationWarning",
    "The `srun` command is available",
]


class _Parser(LightningArgumentParser):
    @property
    def keys(self) -> list[str]:
        """The names of the settings and of their groups."""
        return [option[2:] for option in self._option_string_actions if option.startswith("--")]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause: BaseException | None = ex
        while cause and not isinstance(cause, InputError):
            cause = cause.__cause__
        message = " ".join(str(cause or message).split())
        if match := re.match(r"(?i)unrecognized arguments: --([\w.-]+)", message):
            message = f"unknown option --{match[1]}; {suggestion(match[1], self.keys)}"
        elif match := re.search(r"Importing '(.*?)' is not allowed, denied by the '\*'", message):
            message = (
                f"{match[1]}: the settings in a checkpoint cannot name a class from outside "
                "hybrid_ssm; train takes the run's config.yaml with --config"
            )
        elif match := re.search(
            r"No module named '.*?'|module '\S*' has no attribute '.*?'", message
        ):
            message = f"a class cannot be imported: {match[0]}"
        elif match := re.match(r'Parser key "(.*?)":.*(?:Got|Given) value: (.*)', message):
            hint = getattr(self._option_string_actions.get(f"--{match[1]}"), "_typehint", "")
            kind = re.sub(r"<class '|'>|\b[a-z_]+\.(?=[A-Za-z_])", "", str(hint)) or "another type"
            message = f"{match[1]}: expected {kind}, got {match[2]!r}"
        raise InputError(message)


class Run(LightningCLI):
    """Parses ``arguments`` over ``config``, and makes ``model`` and ``datamodule``.

    A config that was ``stored`` in a checkpoint may import no class. Its system and its datamodule
    must be those that the user named, or that `stored_config` has let through.
    """

    model: Any
    datamodule: Any
    parser: _Parser

    def __init__(
        self, command: str, config: dict[str, Any], arguments: list[str], stored: bool = False
    ) -> None:
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", f"(?s).*{pattern}")
        warnings.filterwarnings("ignore", category=SplitWarning)  # they go under the table
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        parsing_settings["import_path_verdicts"] = _USUAL_IMPORTS  # the public call only adds
        if stored:  # checkpoints get passed around, and importing a class runs its module
            set_parsing_settings(import_path_denylist=["*"], import_path_allowlist=["hybrid_ssm"])
        else:
            search_working_directory()
        # A class without settings has no section.
        self.given = {key: v for key, v in config.items() if key != "format" and v != {}}
        self.names = {key: self.given.pop(key, None) for key in ("system", "datamodule")}
        self.init = Path(init).resolve() if (init := self.given.pop("init", None)) else None
        super().__init__(
            find_class("system", self.names["system"]),
            find_class("datamodule", self.names["datamodule"]),
            save_config_callback=None,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": f"hybrid-ssm {command}", "allow_abbrev": False},
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER.items()})
        if isinstance(self.model_class, type) and issubclass(self.model_class, System):
            parser.set_defaults({"trainer.max_epochs": self.model_class.max_epochs})
            data = self.model_class.data_defaults.get(
                getattr(self.datamodule_class, "name", ""), {}
            )
            keys = cast(_Parser, parser).keys
            parser.set_defaults({k: v for k, v in _dotted("data", data) if k in keys})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        for key in _unknown_keys(self.given, self.parser.keys):
            raise InputError(
                f"unknown key {key} in the config; {suggestion(key, self.parser.keys)}"
            )
        self.config = parser.parse_args(args, namespace=parser.parse_object(self.given))

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            self.parser.error(str(error), error)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Put off until `make_trainer`, which knows what the command adds."""

    def make_trainer(self, callbacks: list[Any], **overrides: Any) -> Trainer:
        """The trainer that the config asks for, with these callbacks and settings besides."""
        # Callbacks have state, so each trainer gets its own.
        settings = copy.deepcopy(self._get(self.config_init, "trainer"))
        return make_trainer(self.model, {**settings, **overrides}, callbacks)

    def full_config(self) -> dict[str, Any]:
        """Every setting, such that they repeat this run from any working directory."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        root = config.get("data", {}).get("root")
        if root and isinstance(self.datamodule, Divided):
            config["data"]["root"] = str(Path(root).resolve())
        # What is left at Lightning's default stays out, so that another version can read the rest.
        usual = inspect.signature(Trainer).parameters
        config["trainer"] = {
            k: v for k, v in config["trainer"].items() if v != usual[k].default or k in _TRAINER
        }
        init = {"init": str(self.init)} if self.init else {}
        return {"format": FORMAT} | self.names | config | init


def _dotted(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict):
        yield key, value
    for name in value if isinstance(value, dict) else ():
        yield from _dotted(f"{key}.{name}", value[name])


def _unknown_keys(section: dict[Any, Any], known: list[str], prefix: str = "") -> Iterator[str]:
    for name, value in section.items():
        key = f"{prefix}{name}"
        if any(k.startswith(f"{key}.") and k != f"{key}.help" for k in known):
            require(isinstance(value, dict), key, "a group of settings", value)
            yield from _unknown_keys(value, known, f"{key}.")
        elif key not in known:
            yield key
