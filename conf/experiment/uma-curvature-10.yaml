# @package _global_
# The recipe of the shipped weights of this name.
model:
  mass: curvature
  layers: 10

data:
  power_dbm: [14, 42]
  cluster_size: [[1, 1], [3, 3], [2, 4], [21, 21], [3, 3], [1, 4], [2, 4], [5, 12], [3, 3], [2, 6]]
  user_share: [[0.3, 1.0], [1.0, 1.0]]
  train_drops: 32
  validation_drops: 9
  test_drops: 2
  accumulate: 2

training:
  steps: 160
  learning_rate: 0.06
  smoothing: 0.0
  clip: 2.0
  early_layer_weight: 0.0
  validate_every: 40
  wmmse_iterations: 10
