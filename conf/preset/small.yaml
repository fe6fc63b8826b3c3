# @package _global_
# ucn-reproduce within a minute: it shows the outputs, and says nothing about the paper.
defaults:
  - override /channels: uma_small

drops: 2
powers_dbm: [16, 24]
iterations: 10
long_iterations: 100
reading_drops: 1
site_distances: [200]
