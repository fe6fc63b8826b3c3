# @package _global_
# The recipe of the shipped weights of this name.
defaults:
  - override /channels: rayleigh

channels:
  base_stations: 40
  antennas: 3
  users: 64

model:
  layers: 5
  mass: curvature
  corrections: true
  crowded: true
  rounds: 3

data:
  power_dbm: [14, 44] # an SNR of -2 to 28 dB from each antenna
  cluster_size: [[3, 16], [6, 12], [40, 40]]
  user_share: [[0.15, 1.0], [0.2, 0.6]]
  antenna_share: [[0.3, 0.3], [0.3, 1.0]]
  shadowing_db: [[0, 0], [0, 7]]
  train_drops: endless
  validation_drops: 64
  test_drops: 32
  batch_size: 2
  accumulate: 3

training:
  steps: 750
  learning_rate: 0.02
  smoothing: 0.0
  clip: 1.5
  early_layer_weight: 0.0
  validate_every: 150
  wmmse_iterations: 1
