"""Checkpoints and saved configs of older formats, as today's. No other module knows of them.

A change that would alter what a stored file means adds a step here. A setting's default may then
be the best one known, since `_DEFAULTS` spells out the one that older files relied on.
"""

import re
from collections.abc import Mapping
from typing import Any

import yaml

from hybrid_ssm.errors import InputError
from hybrid_ssm.seeds import seed_of

FORMAT = 3

# Every setting of format 1 with its default, by section and by class.
_DEFAULTS = yaml.safe_load("""
model:
  hybrid: {width: 96, dilations: [1, 2, 4, 1], chains: 32, modes: 8, look_ahead: null, members: 1,
    learning_rate: 0.02, weight_decay: 0.4, patience: 0, augmentation: {crop: 2.0, tempo: 0.2,
    channel: 0.05, noise: 0.2, dropout: 0.15, ssl_dropout: 0.2}}
  jmls: {modes: 64, ensemble: 3, prior_frames: 8.0, shortlist: 4, prune: 1.0e-4,
    <<: &jmls {alpha: 0.0, acoustic_weight: 0.5, derivatives: 0, coil_noise: null, floor: 1.0e-5,
    method: imm-smoother, patience: 2}}
  phone_jmls: {states: 2, transcribed: true, prior_frames: 5.0, prune: 1.0e-8, <<: *jmls}
  hdm_ekf: {per_manner: false, form: joint, decoupled: false, memory: 0.1, state_noise: null,
    <<: &hdm {known: null, hidden: 8, observation_noise: null, patience: 0,
    variances: {phi: 0.02, targets: null, weights: null}}}
  hdm_em: {per_manner: true, anneal: 0.92, state_noise: 2500.0, <<: *hdm}
  hdm_gauss_newton: {per_manner: true, tolerance: 1.0e-6, state_noise: null, <<: *hdm}
  lds: {states: null, start: null, frozen: [], shared: [], blocks: null, floor: 1.0e-9, patience: 0}
  enhancer: {components: 128, order: 1, prior_frames: 20.0, floor: 1.0e-4, cleaning: {
    method: steady, smooth: true, weights: chain, noise: em, channel: true, passes: 3}}
  digit_recognizer: {states: 16, gaussians: 6, silence_gaussians: 12, floor: 0.2, penalty: 60.0,
    enhancer: null}
  dpcm: {floor: 1.0e-4, excitation_order: 2,
    <<: &codec {modes: 16, order: 10, frame: 0.01, caution: 1.0, channel_noise: 1.0}}
  celp: {floor: 1.0e-4, subframes: 2, codewords: 128, weighting: 0.8, <<: *codec}
  vocoder: {floor: 1.0e-5, unvoiced: 0.25, <<: *codec}
data:
  mocha: {<<: &corpus {root: null, test: null, val: null, held_out: 0.1, batch_size: 16,
    num_workers: 0}, channels: null, ema: {unit: null, rate: null, names: null},
    front_end: &mfcc {rate: 16000, window: 0.036, shift: 0.018, cepstra: 13, deltas: 1,
    filters: 26, low: 60.0, high: 0.9, causal: false}, ssl: {model: null, layers: [2, 4]},
    cutoff: 20.0, shift_limit: 6.0, drift_span: 0.0, max_mismatch: 0.5, download: null,
    download_url: "https://data.cstr.ed.ac.uk/mocha"}
  hdm: {<<: *corpus, batch_size: 64, tokens: 64, seed: 0, boundaries: true, new_phones: false,
    front_end: {<<: *mfcc, window: 0.025, shift: 0.01, deltas: 0}}
  series: {<<: *corpus, batch_size: 64, simulation: {runs: [40, 50, 60], observed: false, seed: 0}}
  aurora2: {<<: *corpus, held_out: 0.05, batch_size: 32, training: clean, noise: null,
    snrs: [20, 15, 10, 5, 0], front_end: {rate: 8000, spectrum: magnitude}, byte_order: null}
  audio: {<<: *corpus, rate: 8000}
""")
# The settings that format 2 added. Their defaults kept to format 1, except that of the group.
_ADDED = yaml.safe_load("""
hybrid: {context: 0.0, recurrent: false, offset_weight: 1.0, cepstral_weight: 1.0,
  augmentation: {stretch: 0.0}}
hdm_em: {per_phone: false}
enhancer: {network_steps: 0, cleaning: {fall_back: false}}
mocha: {group: text, audio_channel: null, exclude: null, label_tier: null, folds: 0,
  ema: {references: null, bite_plane: null, bite_coils: null}, ssl: {own_preprocessing: false},
  degradation: {share: 0.0, snr: [5.0, 30.0], noises: null, reverberation: 0.8, band: 3400.0,
  copies: 3}}
hdm: {group: text, audio_channel: null, resonances: false, formant_scale: null}
series: {group: text, time: '(?i)(t|time|frame)( *[(\\[].*|_m?s)?', channels: '.*', missing: null,
  states: '(?i)state([^a-z].*)?'}
aurora2: {group: utterance, audio_channel: null}
audio: {group: text, audio_channel: null, exclude: null}
""")
_SECTIONS = {"model": "system", "data": "datamodule"}

# Format 1 had no module ``trained``. By the system's name: a key's pattern, and its replacement.
_KEYS = {
    "hybrid": {r"^(networks|layer_scales)\.": r"trained.\1."},
    "jmls|phone_jmls": {
        r"^members\.": "trained.members.",
        r"\bsensor\b": "observation",
        r"\bstep_blur\b": "step_covariance",
        r"\bview_blur\b": "frame_covariance",
    },
    "hdm_.*": {r"^model\.": "trained."},
    "enhancer": {r"^model\.": "trained.prior."},
    "digit_recognizer": {r"^model\.": "trained.hmms.", r"^scale\.": "trained.scale."},
    "dpcm|celp|vocoder": {r"^(bank|codebook|correlation)\b": r"trained.\1"},
}
_INVERTER_KEYS = {r"^(calibration|feature_scale|position_scale)\b": r"trained.\1"}


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> None:
    """Bring a checkpoint's contents to today's format, in place."""
    saved = checkpoint["hybrid_ssm"]
    if (version := _readable(saved["format"])) == FORMAT:
        return
    settings, config = checkpoint.setdefault("hyper_parameters", {}), checkpoint.get("config")
    if isinstance(config, dict):
        if version == 1 and "frame" in (config.get("model") or {}):  # Lightning left this one out
            settings.setdefault("frame", config["model"]["frame"])
        checkpoint["config"] = upgrade_config(config | {"format": version})
    system = _shipped_base("model", saved["system"], settings)
    checkpoint["hyper_parameters"] = _spelled_out("model", system, settings, version)
    if "settings" in (data := saved["data"]):
        base = _shipped_base("data", data.get("name"), data["settings"])
        data["settings"] = _spelled_out("data", base, data["settings"], version)
    if "fingerprint" in data:
        _upgrade_split(data)
    saved["description"].pop("label_fault", None)
    if isinstance(ssl := saved["description"].get("ssl"), dict) and "mark" in ssl:
        ssl.setdefault("own_preprocessing", False)

    # A run of format 2 that went on from format 1 may still hold best parameters of that format.
    checkpoint["state_dict"] = _renamed(checkpoint["state_dict"], system)
    if best := saved.get("progress", {}).get("best"):
        best["state"] = _renamed(best["state"], system)
    for optimiser in checkpoint.get("optimizer_states", ()):
        if all({"decay", "steps"} <= group.keys() for group in optimiser["param_groups"]):
            _muon_as_adamw(optimiser)
    saved["format"] = FORMAT


def upgrade_config(config: dict[str, Any]) -> dict[str, Any]:
    """A config in today's format. One that a person wrote, and gave no ``format``, is today's."""
    version = _readable(config["format"] if "format" in config else _format_of(config))
    config = config | {"format": FORMAT}
    if version == FORMAT:
        return config
    for section, kind in _SECTIONS.items():
        if isinstance(given := config.get(section, {}), dict):
            base = _shipped_base(section, config[kind], given)
            config[section] = _spelled_out(section, base, given, version)
    if isinstance(trainer := config.get("trainer", {}), dict) and trainer.get("max_epochs") is None:
        limited = trainer.get("max_time") or trainer.get("max_steps", -1) != -1
        config["trainer"] = trainer | {"max_epochs": -1 if limited else 1000}  # Lightning's
    return config


def _upgrade_split(data: dict[str, Any]) -> None:
    """The path and the names stay for this reading, and the next checkpoint leaves them out."""
    settings, root = data["settings"], data.pop("root")
    settings |= {"root": root} if root else {}
    if settings.get("folds") and settings.get("val") is not None:
        settings["folds"] = 0
    data["selection"] = seed_of(repr([settings.get("test"), settings.get("val")]))
    if "splits" not in data:  # format 1 has only the rules, and the fingerprint of the stems
        data |= {"splits": {}, "earlier": {"complete": not root}}


def upgrade_mark(mark: str, source: Any) -> str:
    """Today's fingerprint of the pretrained encoders ``source``, if ``mark`` is their older one.

    Formats 1 and 2 summed one matrix of the deepest layer in use. Only the weights can turn that
    into today's, so this step waits until they are needed.
    """
    names = "fc2.weight", "feed_forward.output_dense.weight"
    states = (encoder.network.state_dict() for encoder, _ in source.encoders())
    last = ([w for name, w in state.items() if name.endswith(names)][-1] for state in states)
    older = " ".join(f"{float(weights.double().abs().sum()):.7g}" for weights in last)
    return source.describe()["mark"] if mark == older else mark


def _readable(version: object) -> int:
    if not isinstance(version, int) or version < 1:
        raise InputError(f"format: expected a number from 1 to {FORMAT}, got {version!r}")
    if version > FORMAT:
        raise InputError(f"its format, {version}, is from a newer hybrid_ssm: upgrade")
    return version


def _format_of(config: Mapping[str, Any]) -> int:
    """The format of a config that states none, as those that formats 1 and 2 saved do not.

    They list every setting, as no person does. One from which lines have since been cut still has
    most of them, beside the trainer's settings that every saved config has.
    """
    model, data, trainer = (
        part if isinstance(part := config.get(key), dict) else {} for key in (*_SECTIONS, "trainer")
    )
    listed = [
        name in given
        for (section, kind), given in zip(_SECTIONS.items(), (model, data), strict=True)
        for name in _DEFAULTS[section].get(_shipped_base(section, config[kind], given), ())
    ]
    marked = {"num_sanity_val_steps", "log_every_n_steps"} <= trainer.keys()
    if listed and (all(listed) or (marked and 2 * sum(listed) > len(listed))):
        return 2 if "group" in data else 1
    return FORMAT


def _shipped_base(section: str, name: object, settings: Mapping[str, Any]) -> str:
    """The shipped class of this name, or the one whose settings a user's subclass all has."""
    known = _DEFAULTS[section]
    extended = (each for each, defaults in known.items() if defaults.keys() <= settings.keys())
    return str(name) if str(name) in known else next(extended, "")


def _spelled_out(section: str, name: str, given: dict[str, Any], version: int) -> dict[str, Any]:
    """The settings, with the defaults of their day and under today's names."""
    defaults = _merged(_DEFAULTS[section].get(name, {}), _ADDED.get(name, {}))
    if version == 1 and "group" in defaults:
        defaults["group"] = "number"
    settings = _merged(defaults, given)
    if name == "series" and str(settings["root"]).lower().endswith(".npz"):
        settings["missing"] = []  # only tables were searched for marks
    if name == "lds" and isinstance(parts := settings["shared"], list):
        settings["shared"] = ["observation" if part == "sensor" else part for part in parts]
    return settings


def _muon_as_adamw(optimiser: dict[str, Any]) -> None:
    """Formats 1 and 2 had an Adam of their own within Muon."""
    matrices, others = optimiser["param_groups"]
    names = {"momentum": "exp_avg", "squares": "exp_avg_sq"}
    for key, state in optimiser["state"].items():
        optimiser["state"][key] = {names[n]: state[n] for n in state} | {"step": others["steps"]}
    matrices.update(weight_decay=matrices["decay"], betas=(0.9, 0.98), eps=1e-7)
    others.update(weight_decay=0, betas=(0.9, 0.98), eps=1e-7, lr=others["lr"] / 5)


def _merged(defaults: Any, given: Any) -> Any:
    if not (isinstance(defaults, dict) and isinstance(given, dict)):
        return given
    return defaults | {key: _merged(defaults.get(key), value) for key, value in given.items()}


def _renamed(state: dict[str, Any], system: str) -> dict[str, Any]:
    rules = next((rules for names, rules in _KEYS.items() if re.fullmatch(names, system)), {})
    if {"calibration", "feature_scale.std", "position_scale.std"} <= state.keys():
        rules = rules | _INVERTER_KEYS  # a user's own inverter too
    for pattern, replacement in rules.items():
        state = {re.sub(pattern, replacement, key): value for key, value in state.items()}
    return state
