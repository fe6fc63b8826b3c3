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
methods:
- symplectic_curvature
- wmmse
- rzf
options:
  symplectic_curvature:
    iterations: 3
  symplectic:
    iterations: 200
  gd:
    iterations: 200
  nagd:
    iterations: 200
  rcg:
    iterations: 200
  wmmse:
    iterations: 3
power_dbm: 24
cluster_size: auto
targets: null
noise_dbm: -104
seed: 0
drops: 1
repeats: 1
dtype: complex64
output_dir: benchmark
