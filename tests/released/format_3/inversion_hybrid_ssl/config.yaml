format: 3
system: hybrid
datamodule: mocha
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  check_val_every_n_epoch: 5
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  width: 8
  dilations:
  - 1
  - 2
  - 4
  chains: 5
  modes: 2
  look_ahead: null
  members: 5
  learning_rate: 0.02
  weight_decay: 0.2
  augmentation:
    crop: 0.6
    tempo: 0.2
    channel: 0.05
    noise: 0.2
    dropout: 0.15
    ssl_dropout: 0.2
    stretch: 0.03
  patience: 0
  context: 4.0
  recurrent: true
  offset_weight: 0.25
  cepstral_weight: 0.25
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
    window: 0.04
    shift: 0.02
    cepstra: 6
    deltas: 0
    filters: 40
    low: 60.0
    high: 0.9
    causal: false
  ssl:
    model: corpus/encoder
    layers:
    - 1
    - 2
    own_preprocessing: true
  cutoff: 20.0
  shift_limit: 6.0
  drift_span: 0.0
  max_mismatch: 0.5
  download: null
  download_url: https://data.cstr.ed.ac.uk/mocha
  batch_size: 4
  num_workers: 0
  audio_channel: null
  exclude: null
  label_tier: null
  group: text
  folds: 5
  degradation:
    share: 0.25
    snr:
    - 5.0
    - 30.0
    noises: null
    reverberation: 0.8
    band: 3400.0
    copies: 1
