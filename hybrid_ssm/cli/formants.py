"""``hybrid-ssm formants``: audio in, formants out, with no checkpoint."""

from pathlib import Path

from hybrid_ssm.cli.files import Outputs, add_file_arguments
from hybrid_ssm.cli.main import command_parser


def main(arguments: list[str]) -> None:
    parser = command_parser("formants")
    add_file_arguments(parser, checkpoint=False)
    parser.add_argument(
        "--plot", action="store_true", help="also draw the tracks over a spectrogram, as a PNG file"
    )
    options = parser.parse_args(arguments)

    from hybrid_ssm.formats.audio.reader import read_audio
    from hybrid_ssm.tasks.formants.spectra import RATE
    from hybrid_ssm.tasks.formants.tracker import track_samples

    outputs = Outputs(options.audio, options.out, options.overwrite)

    def work(audio: Path) -> None:
        tables = [outputs.path(audio, suffix) for suffix in (".csv", ".Formant")]
        picture = outputs.path(audio, ".png") if options.plot else None
        samples = read_audio(audio, RATE, options.audio_channel)
        track = track_samples(samples, audio)
        for table in tables:
            track.save(table)
        if picture:
            from hybrid_ssm.evaluation.plots import save_figure
            from hybrid_ssm.tasks.formants.plots import plot_formants

            save_figure(plot_formants(samples, track, audio.name), picture)

    outputs.write_each(work, ".csv and .Formant")
