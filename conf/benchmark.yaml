defaults:
  - command
  - network
  - problem
  - method: null
  - channels: uma
  - _self_

# all, or a list of: ucn-run's methods, shipped models, paths of your own weights.
methods: all
options: # by method; add others as +options.symplectic_curvature.start=random
  symplectic_curvature: { iterations: 50 }
  symplectic: { iterations: 200 } # cheap iterations, so more of them
  gd: { iterations: 200 }
  nagd: { iterations: 200 }
  rcg: { iterations: 200 }

# Measure cases instead of methods: all, or a list of native, threads, time_to_rate,
# time_to_rate_40dbm, cluster_sizes, full_cooperation, iteration, error_variance, fairness,
# two_streams, memory, large_network, cell_free, cell_free_fairness, large_cell_free, batch,
# large_arrays, seven_cells, max_min, min_power, clusters, crowded, momentum, forms, unrolled,
# dense_models, gradients, gradient_error, groups, hardening, fresh_draws.
targets: null
show: null # an earlier benchmark's folder: print its tables and draw its plot, and measure nothing

seed: 0 # of the generated drops and the estimation error
drops: null # null: three, or all that the files hold if that is fewer
repeats: 1 # timed solves on each drop, of which the median counts
dtype: complex64 # the solvers' precision: complex64 or complex128
output_dir: outputs/benchmark/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results

hydra:
  help:
    header: |
      Time precoders side by side, or measure cases of speed and memory. For example:
        ucn-benchmark power_dbm=40 'methods=[symplectic_curvature,wmmse,adam]'
        ucn-benchmark channels=cell_free objective=proportional_fair
        ucn-benchmark method=custom method.target=mine.Matched +method.level=0.5
        ucn-benchmark channels=file channels.path=F channels.axes=bs-user-antenna
        ucn-benchmark targets=all
    footer: |
      docs/performance.md says what is timed, and how.
