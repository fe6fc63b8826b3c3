# @package _global_
# The recipe of the shipped weights of this name.
model:
  mass: identity
  layers: 10

data:
  power_dbm: [14, 42]
  cluster_size: [[1, 1], [1, 4], [2, 4], [3, 3], [3, 3], [2, 6], [5, 20], [21, 21]]
  user_share: [[0.3, 1.0], [1.0, 1.0]]
  train_drops: 32
  validation_drops: 12
  test_drops: 4
  accumulate: 4

training:
  steps: 320
  learning_rate: 0.06
  smoothing: 0.15
  clip: 3.0
  early_layer_weight: 0.0
  validate_every: 80
  wmmse_iterations: 10
