format: 3
system: hdm_ekf
datamodule: hdm
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  per_manner: false
  form: joint
  decoupled: false
  memory: 0.1
  known: null
  hidden: 2
  state_noise: null
  observation_noise: null
  variances:
    phi: 0.02
    targets: null
    weights: null
  patience: 0
data:
  root: corpus
  test: null
  val: null
  held_out: 0.1
  tokens: 64
  seed: 0
  boundaries: true
  new_phones: false
  front_end:
    rate: 16000
    window: 0.025
    shift: 0.01
    cepstra: 4
    deltas: 0
    filters: 26
    low: 60.0
    high: 0.9
    causal: false
  batch_size: 2
  num_workers: 0
  audio_channel: null
  group: text
  resonances: false
  formant_scale: null
