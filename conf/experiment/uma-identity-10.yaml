# @package _global_
# The recipe of the shipped weights of this name.
model:
  mass: identity
  layers: 10

data:
  power_dbm: [14, 42]
  cluster_size: [[1, 1], [21, 21], [2, 4], [3, 3], [1, 4], [21, 21], [3, 3], [2, 6], [5, 20]]
  user_share: [[0.3, 1.0], [1.0, 1.0]]
  train_drops: 32
  validation_drops: 9
  test_drops: 2
  accumulate: 4

training:
  steps: 200
  learning_rate: 0.06
  smoothing: 0.1
  clip: 3.0
  early_layer_weight: 0.1
  validate_every: 50
  wmmse_iterations: 10
