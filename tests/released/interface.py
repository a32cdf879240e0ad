"""What programs may rely on. ``python -m tests.released.interface`` records what is new."""

import contextlib
import inspect
import io
import re
from importlib import import_module
from pathlib import Path

import hybrid_ssm as hs
from hybrid_ssm.cli.main import COMMANDS, main
from hybrid_ssm.training.config import read_config, shipped_configs
from hybrid_ssm.training.run import Run

RECORD = Path(__file__).with_name("interface.txt")

# Their exports are pinned by name. The arguments of shipped classes are pinned as settings.
PACKAGES = [
    "training",
    "data.audio",
    "data.aurora2",
    "data.ema",
    "data.hdm",
    "data.series",
    "tasks.coding",
    "tasks.hdm",
    "tasks.inversion",
    "tasks.lds",
    "tasks.robust_asr",
]

# The methods of exported classes, and of the objects that `load` and those methods return.
METHODS = {
    "inference.models.LinearGaussian": "along",
    "inference.markov.modulated.MarkovModulated": "from_predictors",
    "nn.KalmanCell": "forward",
    "nn.ExtendedKalmanCell": "forward",
    "nn.UnscentedKalmanCell": "forward",
    "nn.IMMCell": "forward",
    "nn.FixedLagSmoother": "push flush",
    "nn.ParameterEKF": "update correct predict forget variances",
    "nn.JointEKF": "update forget variances",
    "nn.MLPObservation": "forward linearise",
    "nn.ResonanceObservation": "forward linearise",
    "training.System": "build initialise take_over assess figures",
    "training.EMSystem": "expect maximise log_prior",
    "training.EKFSystem": "outputs",
    "training.GradientSystem": "loss",
    "training.RecursiveSystem": "update review reopen",
    "tasks.inversion.Inverter": "estimate known_positions invert",
    "nn.TargetDirectedDynamics": "forward phi matrices assign",
    "formats.track.Track": "save",
    "tasks.inversion.jmls.system.JMLS": "invert",
    "tasks.inversion.jmls.phone_system.PhoneJMLS": "invert",
    "tasks.inversion.hybrid.system.Hybrid": "invert stream latency",
    "tasks.inversion.hybrid.stream.Stream": "push finish",
    "tasks.hdm.system.HDM": "invert align rank dynamics observation",
    "tasks.lds.system.LDS": "model",
    "tasks.robust_asr.enhancement.system.Enhancer": "enhance",
    "tasks.robust_asr.recognition.system.DigitRecognizer": "recognize",
    "tasks.coding.system.Codec": "encode decode estimate_channel",
    "tasks.coding.message.Message": "through",
}


def exported():
    names = {name: getattr(hs, name) for name in hs.__all__ if name != "nn"}
    return names | {f"nn.{name}": getattr(hs.nn, name) for name in hs.nn.__all__}


def packaged():
    return [
        f"{package}.{name}"
        for package in PACKAGES
        for name in import_module(f"hybrid_ssm.{package}").__all__
    ]


def signature(name, value):
    """A line for the name, and one for each argument with its place and its default."""
    yield name
    if callable(value) and not (isinstance(value, type) and issubclass(value, Exception)):
        for place, argument in enumerate(inspect.signature(value).parameters.values()):
            if argument.name != "self" and argument.kind != argument.VAR_KEYWORD:
                where = "*" if argument.kind == argument.KEYWORD_ONLY else place
                default = "" if argument.default is argument.empty else f"={argument.default!r}"
                yield f"{name} {where} {argument.name}{default}"


def python():
    yield from packaged()
    for name, value in exported().items():
        yield from signature(name, value)
    for path, methods in METHODS.items():
        module, _, name = path.rpartition(".")
        owner = getattr(import_module(f"hybrid_ssm.{module}"), name)
        for method in methods.split():
            yield from signature(f"{name}.{method}", getattr(owner, method))


def flags():
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([command, "--help"])
        for flag in re.findall(r"^  (?:-\w.*?, )?(--[\w.-]+)", out.getvalue(), re.MULTILINE):
            yield f"hybrid-ssm {command} {flag}"


def settings():
    for name in shipped_configs():
        yield f"config {name}"
        config = read_config(name)
        for key in Run("train", config, ["--data.root=corpus"]).parser.keys:
            section, _, rest = key.partition(".")
            owner = {"model": "system", "data": "datamodule"}.get(section)
            if owner and rest and not key.endswith(("+", ".help")):
                yield f"{owner} {config[owner]} {key}"


def offered():
    return {*python(), *flags(), *settings()}


def promised():
    return set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(promised() | offered())))
