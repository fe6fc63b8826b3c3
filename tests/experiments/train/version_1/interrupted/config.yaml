device: cpu
threads: 1
memory_limit_gib: 16
overwrite: false
channels:
  name: rayleigh
  base_stations: 2
  users: 4
  antennas: 3
  subcarriers: 1
  gain_db: -120.0
model:
  layers: 2
  mass: null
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
  train_drops: 4
  validation_drops: 2
  test_drops: 2
  dataset_dir: null
  batch_size: 1
  accumulate: 1
  workers: 0
training:
  steps: 7
  learning_rate: 0.05
  smoothing: 0
  clip: 3.0
  early_layer_weight: 0.1
  validate_every: 3
  wmmse_iterations: 1
seed: 0
devices: 1
nodes: 1
output_dir: interrupted
resume: false
