device: cpu
threads: 1
memory_limit_gib: 16
deterministic: false
overwrite: false
channels:
  name: rayleigh
  base_stations: 2
  users: 3
  antennas: 2
  rx_antennas: 2
  subcarriers: 1
  gain_db: -120.0
objective: proportional_fair
streams: 1
antenna_power_dbm: null
estimation_error_db: null
model:
  layers: 1
  mass: curvature
  corrections: null
  width: null
  rounds: null
  full_power: null
  checkpoint: null
  recompute: false
data:
  power_dbm:
  - 32
  - 38
  cluster_size: 1
  user_share: 1
  noise_dbm: -104
  train_drops: 2
  validation_drops: 1
  test_drops: 1
  dataset_dir: dataset
  batch_size: 1
  accumulate: 1
  workers: 0
training:
  steps: 4
  learning_rate: 0.05
  smoothing: auto
  clip: 3.0
  early_layer_weight: 0.1
  validate_every: 2
  wmmse_iterations: 1
seed: 0
devices: 1
nodes: 1
output_dir: finished
resume: false
