# @package _global_
# The recipe of the shipped weights of this name.
model:
  mass: identity
  layers: 10

data:
  power_dbm: [14, 42]
  cluster_size: [[1, 4], [2, 4], [2, 5], [3, 3], [1, 21]]
  user_share: [[0.3, 1.0], [1.0, 1.0]]
  accumulate: 2

training:
  steps: 80
  learning_rate: 0.05
  validate_every: 20
