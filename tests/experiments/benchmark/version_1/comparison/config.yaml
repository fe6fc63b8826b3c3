device: cpu
threads: null
memory_limit_gib: 16
overwrite: false
channels:
  name: rayleigh
  base_stations: 2
  users: 6
  antennas: 3
  subcarriers: 1
  gain_db: -120.0
checkpoints: uma-curvature-5
cases:
- - 30
  - 1
  - 4
noise_dbm: -104
drops: 2
tuning_drops: 1
output_dir: comparison
resume: false
