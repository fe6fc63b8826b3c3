defaults:
  - command
  - channels: uma
  - _self_

# all, or a list of: ucn-run's methods, adam, lbfgs, shipped models, paths of your own weights.
methods: all
options: # by method; add others as +options.symplectic_curvature.start=random
  symplectic_curvature: { iterations: 50 }
  symplectic: { iterations: 200 } # cheap iterations, so more of them
  gd: { iterations: 200 }
  nagd: { iterations: 200 }
  rcg: { iterations: 200 }
power_dbm: 24 # per BS
cluster_size: auto # BSs per user: a number, all, or auto (the file's serving mask, else 3)

# Measure targets instead of methods: all, or a list of time_to_rate, time_to_rate_40dbm,
# cluster_sizes, full_cooperation, iteration, batch, memory, large_network.
targets: null

noise_dbm: -104 # per user
seed: 0
drops: null # null: three, or all that the files hold if that is fewer
repeats: 1 # timed solves on each drop, of which the median counts
dtype: complex64 # or complex128
output_dir: outputs/benchmark/${now:%Y-%m-%d_%H-%M-%S_%f}

hydra:
  help:
    header: |
      Time precoders side by side, or measure the speed and memory targets. For example:
        ucn-benchmark power_dbm=40 'methods=[symplectic_curvature,wmmse,adam]'
        ucn-benchmark channels=file channels.path=F channels.axes=bs-user-antenna
        ucn-benchmark targets=all
    footer: |
      docs/performance.md says what is timed, and how.
