format: 3
system: phone_jmls
datamodule: mocha
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  states: 2
  transcribed: true
  prior_frames: 5.0
  alpha: 0.01
  acoustic_weight: 0.5
  derivatives: 1
  coil_noise: null
  floor: 1.0e-05
  method: imm-two-filter
  prune: 1.0e-08
  patience: 2
data:
  root: corpus
  test: null
  val: null
  held_out: 0.1
  channels: null
  ema:
    unit: null
    rate: null
    names: null
    references: null
    bite_plane: null
    bite_coils: null
  front_end:
    rate: 16000
    window: 0.036
    shift: 0.018
    cepstra: 5
    deltas: 0
    filters: 26
    low: 60.0
    high: 0.9
    causal: false
  ssl:
    model: null
    layers:
    - 2
    - 4
    own_preprocessing: true
  cutoff: 20.0
  shift_limit: 6.0
  drift_span: 0.0
  max_mismatch: 0.5
  download: null
  download_url: https://data.cstr.ed.ac.uk/mocha
  batch_size: 16
  num_workers: 0
  audio_channel: null
  exclude: null
  label_tier: null
  group: text
  folds: 0
  degradation:
    share: 0.0
    snr:
    - 5.0
    - 30.0
    noises: null
    reverberation: 0.8
    band: 3400.0
    copies: 3
