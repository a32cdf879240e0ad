"""A run: the system, its data and its trainer, made from a config and the command line."""

import logging
import re
import sys
import warnings
from typing import Any, NoReturn

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from hybrid_ssm.cli.console import Console
from hybrid_ssm.data.base import DataModule
from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import find_class, suggestion
from hybrid_ssm.systems.base import System

_TRAINER = {"accelerator": "cpu", "devices": 1, "num_sanity_val_steps": 0, "log_every_n_steps": 1}

# Advice from Lightning and torchmetrics that does not apply to these systems.
_NOISE = [
    "does not have many workers",
    "Checkpoint directory .* exists and is not empty",
    "GPU available but not used",
    "LeafSpec",
    "was called before the ``update`` method",
    "Total length of `list` across ranks is zero",
    "Using `DistributedSampler` with the dataloaders",
    "`training_step` returned `None`",
    "LightningCLI's args parameter is intended",
]


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause: BaseException | None = ex
        while cause and not isinstance(cause, InputError):
            cause = cause.__cause__
        message = " ".join(str(cause or message).split())
        known = [option[2:] for option in self._option_string_actions if option.startswith("--")]
        if match := re.match(r"(?i)unrecognized arguments: --([\w.-]+)", message):
            message = f"unknown option --{match[1]}; {suggestion(match[1], known)}"
        raise InputError(message)


class Run(LightningCLI):
    """Parses ``arguments`` over ``config``, and makes ``model`` and ``datamodule``."""

    model: System
    datamodule: DataModule

    def __init__(self, command: str, config: dict[str, Any], arguments: list[str]) -> None:
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", f"(?s).*{pattern}")
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        self.given = dict(config)
        self.names = {key: self.given.pop(key) for key in ("system", "datamodule")}
        super().__init__(
            find_class(System, self.names["system"]),
            find_class(DataModule, self.names["datamodule"]),
            save_config_callback=None,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": f"hybrid-ssm {command}"},
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args, namespace=parser.parse_object(self.given))

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Put off until `make_trainer`, when the run's folder is known."""

    def make_trainer(self, callbacks: list[Any], **overrides: Any) -> Trainer:
        """The trainer that the config asks for, with these callbacks and settings besides."""
        settings = {**self._get(self.config_init, "trainer"), **overrides}
        bar = settings["enable_progress_bar"] is not False and sys.stdout.isatty()
        settings |= {"enable_progress_bar": bar, "enable_model_summary": False}
        return self._instantiate_trainer(settings, [*callbacks, *Console.callbacks(bar)])

    def full_config(self) -> str:
        """YAML that repeats this run."""
        head = "".join(f"{key}: {value}\n" for key, value in self.names.items())
        return head + self.parser.dump(self.config, skip_none=False)
