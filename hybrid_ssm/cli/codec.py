"""``hybrid-ssm codec``: encode, pass the channel, decode, and score."""

import argparse
from pathlib import Path

from hybrid_ssm.cli.files import Outputs, add_audio_channel, apply_audio_channel
from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError, naming

_SCORES = {
    "snr": "SNR",
    "segmental_snr": "segmental SNR",
    "spectral_distortion": "spectral distortion",
}


def main(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    if out := options.out:
        if out.suffix.lower() != ".wav" or out.is_dir():
            raise InputError(f"--out: expected the name of a .wav file, got {str(out)!r}")
        outputs = Outputs([options.audio], out.parent, options.overwrite)
        outputs.names[options.audio] = Path(out.stem)
        outputs.path(options.audio, out.suffix)

    import numpy as np

    from hybrid_ssm.formats.audio.reader import read_audio, read_original, write_audio
    from hybrid_ssm.tasks.coding.model import Coder
    from hybrid_ssm.tasks.coding.quality import SpeechQuality
    from hybrid_ssm.training.checkpoint import load_model

    codec = load_model(options.checkpoint)
    if not isinstance(codec, Coder):
        raise InputError(f"{options.checkpoint}: a {codec.name} model does not code speech")
    apply_audio_channel(codec, options)
    switches = {name: True for name in ("viterbi", "mean_only") if getattr(options, name)}
    for name in switches.keys() - codec.options:
        raise InputError(f"--{name.replace('_', '-')}: not an option of a {codec.name} model")

    source, source_rate = read_original(options.audio, codec.audio_channel)
    rate = round(source_rate)
    # Audio that is shorter than one sample at the coder's rate would vanish.
    padded = np.pad(source, (0, max(0, 2 * rate // codec.rate - len(source))), "edge")
    original = read_audio((padded, rate), codec.rate)

    sent = codec.encode((original, codec.rate))
    received = sent.through(options.channel_noise, options.excitation_noise, options.seed)
    chain = codec.estimate_channel(received) if options.estimate_channel else None
    with naming(options.audio):
        decoded = codec.decode(received, options.decoder, lag=options.lag, chain=chain, **switches)
    # Wrong modes can drive loud speech past full scale, and the scores are of what is written.
    limit = max(1, abs(original).max())
    decoded = decoded.clip(-limit, limit)

    if out:
        # The tail keeps the resampler from rounding the length down.
        samples = read_audio((np.pad(decoded, (0, 1)), codec.rate), rate)[: len(source)]
        # The mean of two channels has one more bit.
        fits_16_bits = abs(source).max() <= 1 and not (source * 2**16 % 1).any()
        write_audio(out, samples, rate, "PCM_16" if fits_16_bits else "FLOAT")
    quality = SpeechQuality(codec.rate, [options.decoder])
    quality.update(options.decoder, decoded, original)
    if chain:
        print(f"estimated channel noise: {chain.noise:.3f}")
    scores = quality.compute()
    for key, value in scores.items():
        print(f"{_SCORES[key.partition('/')[0]]}: {value:.2f} dB")
    if not scores:
        print("The audio is silent, so it has no scores.")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("codec")
    parser.add_argument("checkpoint", type=Path, metavar="CKPT")
    parser.add_argument("audio", type=Path, metavar="AUDIO")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.wav", help="the decoded audio, at the input's rate"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")
    add_audio_channel(parser)

    channel = parser.add_argument_group("channel")
    channel.add_argument(
        "--channel-noise",
        type=float,
        default=0.0,
        metavar="SIGMA",
        help="standard deviation on the modes' levels, which lie 1 apart (default: 0)",
    )
    channel.add_argument(
        "--excitation-noise",
        type=float,
        default=0.0,
        metavar="SIGMA",
        help="standard deviation on DPCM's excitation, whose power is 1, or on CELP's codeword "
        "indices (default: 0)",
    )
    channel.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")

    receiver = parser.add_argument_group("receiver")
    receiver.add_argument(
        "--decoder",
        choices=["plug-in", "filter", "smoother"],
        default="smoother",
        help="default: smoother",
    )
    receiver.add_argument(
        "--lag",
        type=float,
        default=0.01,
        metavar="SECONDS",
        help="how far the smoother looks ahead (default: 0.01)",
    )
    receiver.add_argument(
        "--estimate-channel",
        action="store_true",
        help="learn the transitions, the levels and the noise from what is received",
    )
    receiver.add_argument(
        "--viterbi", action="store_true", help="CELP: take the likeliest sequence of codewords"
    )
    receiver.add_argument(
        "--mean-only",
        action="store_true",
        help="vocoder: add no noise excitation, which leaves unvoiced speech silent",
    )
    return parser
