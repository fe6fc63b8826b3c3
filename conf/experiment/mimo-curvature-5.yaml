# @package _global_
# The recipe of the shipped weights of this name.
defaults:
  - override /channels: rayleigh

channels:
  base_stations: 3
  antennas: 16
  users: 15
  rx_antennas: 2

model:
  layers: 5
  mass: curvature
  corrections: true
  crowded: true

data:
  power_dbm: [18, 44] # an SNR of 2 to 28 dB from each antenna
  cluster_size: [[1, 1], [1, 3]]
  user_share: [0.2, 1.0]
  antenna_share: [0.1, 1.0]
  shadowing_db: [[0, 0], [0, 7]]
  train_drops: endless
  validation_drops: 64
  test_drops: 32
  batch_size: 6
  accumulate: 2

training:
  steps: 800
  learning_rate: 0.02
  smoothing: 0.0
  clip: 1.5
  early_layer_weight: 0.0
  validate_every: 200
  wmmse_iterations: 1
