device: cpu
threads: 1
memory_limit_gib: 16
overwrite: false
channels:
  name: uma
  sites: 3
  sectors: 3
  users: 24
  rows: 2
  columns: 4
  site_distance: 500.0
  radius: 600.0
  min_distance: 35.0
  bs_height: 25.0
  user_height: 1.5
  downtilt: 12.0
  carrier: 6700000000.0
  subcarriers: 1
  subcarrier_spacing: 30000.0
  speed: null
  time: 0.0
model:
  layers: 2
  mass: curvature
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
output_dir: interrupted_uma
resume: false
