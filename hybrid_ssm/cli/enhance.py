"""``hybrid-ssm enhance``: noisy audio in, clean features or audio out."""

from pathlib import Path

from hybrid_ssm.cli.files import Outputs, add_file_arguments, apply_audio_channel
from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError
from hybrid_ssm.files import atomic_write


def main(arguments: list[str]) -> None:
    parser = command_parser("enhance")
    parser.epilog = (
        "htk and npy hold c1 to c12, c0 and the log energy for every 10 ms; wav is audio at the "
        "input's rate and length, with all its channels. AUDIO may also be raw .08 audio, or an "
        "HTK file of the features."
    )
    add_file_arguments(parser)
    parser.add_argument(
        "--format", choices=["htk", "npy", "wav"], default="htk", help="htk by default"
    )
    parser.add_argument(
        "--plot", action="store_true", help="also draw the noisy and enhanced spectra, as PNG"
    )
    options = parser.parse_args(arguments)

    import numpy as np

    from hybrid_ssm.features.etsi import KIND, PERIOD
    from hybrid_ssm.formats.audio.reader import write_audio
    from hybrid_ssm.formats.tables.htk import write_htk
    from hybrid_ssm.training.checkpoint import load_model

    model = load_model(options.checkpoint)
    if not hasattr(model, "enhance"):
        raise InputError(f"{options.checkpoint}: its {model.name} does not enhance features")
    apply_audio_channel(model, options)
    outputs = Outputs(options.audio, options.out, options.overwrite)

    def work(audio: Path) -> None:
        target = outputs.path(audio, f".{options.format}")
        picture = outputs.path(audio, ".png") if options.plot else None
        noisy = model.features(audio) if picture else None
        if options.format == "wav":
            samples, rate = model.enhance_audio(audio)
            # 16 bits would clip what exceeds full scale.
            write_audio(
                target, samples, round(rate), "FLOAT" if abs(samples).max() > 1 else "PCM_16"
            )
            if picture:
                enhanced = model.features((samples, rate))
        else:
            enhanced = model.enhance(audio)
        if options.format == "htk":
            write_htk(target, enhanced, PERIOD, KIND)
        elif options.format == "npy":
            with atomic_write(target) as file:
                np.save(file, enhanced.astype(np.float32))
        if picture:
            from hybrid_ssm.evaluation.plots import save_figure

            panels = {"noisy": noisy, "enhanced": enhanced}
            save_figure(model.draw(panels, audio.name), picture)

    outputs.write_each(work, f".{options.format}")
