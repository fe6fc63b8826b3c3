device: auto
threads: null
memory_limit_gib: 16
deterministic: false
overwrite: false
channels:
  name: uma
  sites: 3
  sectors: 3
  users: 24
  rx_antennas: 1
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
methods: all
options:
  symplectic_curvature:
    iterations: 50
  symplectic:
    iterations: 200
  gd:
    iterations: 200
  nagd:
    iterations: 200
  rcg:
    iterations: 200
power_dbm: 24
antenna_power_dbm: null
cluster_size: auto
cluster_gap_db: null
objective: sum_rate
streams: null
estimation_error_db: null
targets:
- time_to_rate
- iteration
show: null
noise_dbm: -104
seed: 0
drops: 1
repeats: 1
dtype: complex64
output_dir: bench
