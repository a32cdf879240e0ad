"""``hybrid-ssm invert``: audio in, trajectories out."""

import inspect
import warnings
from pathlib import Path

from hybrid_ssm.cli.files import Outputs, add_file_arguments, apply_audio_channel
from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.cli.own import add_system_argument
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.track import TRACK_FORMATS


def main(arguments: list[str]) -> None:
    parser = command_parser("invert")
    add_file_arguments(parser)
    parser.add_argument("--format", choices=TRACK_FORMATS, default="csv")
    parser.add_argument(
        "--labels", type=Path, metavar="DIR", help="transcriptions, by the audio's stem"
    )
    parser.add_argument(
        "--method",
        metavar="NAME",
        help="the kind of inference, if the model has several; a JMLS has imm-smoother, "
        "imm-filter, gpb2-smoother, gpb2-filter, mm-smoother and mm-filter",
    )
    parser.add_argument("--plot", action="store_true", help="also draw each result, as a PNG file")
    add_system_argument(parser)
    options = parser.parse_args(arguments)

    from hybrid_ssm.data.folders import find_labels
    from hybrid_ssm.formats.audio.reader import read_original
    from hybrid_ssm.training.checkpoint import load_model

    model = load_model(options.checkpoint, options.system)
    apply_audio_channel(model, options)
    invert, kind = getattr(model, "invert", None), getattr(model, "name", type(model).__name__)
    if invert is None:
        raise InputError(f"{options.checkpoint}: a {kind} model does not invert audio")
    for name in ("labels", "method"):
        if getattr(options, name) is not None and name not in inspect.signature(invert).parameters:
            raise InputError(f"{options.checkpoint}: a {kind} model takes no --{name}")
    if options.method is not None and options.method not in (
        methods := getattr(model, "methods", ())
    ):
        raise InputError(
            f"--method: there is no {options.method!r}; choose from {', '.join(methods)}"
        )
    channel = getattr(getattr(model, "trained", model), "audio_channel", None)
    outputs = Outputs(options.audio, options.out, options.overwrite)
    labels = find_labels(options.audio, options.labels) if options.labels else {}

    def work(audio: Path) -> None:
        table = outputs.path(audio, TRACK_FORMATS[options.format])
        picture = outputs.path(audio, ".png") if options.plot else None
        if options.labels and audio not in labels:
            raise InputError(f"no label file of this stem in {options.labels}")
        given = {"labels": labels.get(audio), "method": options.method}
        track = invert(audio, **{name: value for name, value in given.items() if value})
        with warnings.catch_warnings(action="ignore"):  # those of the audio came with inverting
            sound = read_original(audio, channel) if options.format == "mat" else None
        track.save(table, sound)
        if picture:
            from hybrid_ssm.evaluation.plots import plot_trajectories, save_figure

            curves = track.times, track.channels, track.means, track.stds
            save_figure(plot_trajectories(*curves, unit=track.unit, title=audio.name), picture)

    outputs.write_each(work, TRACK_FORMATS[options.format])
