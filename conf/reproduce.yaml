defaults:
  - command
  - channels: uma
  - _self_
  - preset: full

# all, one name or a list: layout, power, convergence, steps, gradient_rzf, gradient_random,
# clusters, time, readings
figure: all
seed: 0 # of the drops and the random start
drops: null # the most to use; null: 3 generated drops, or all that the files hold
noise_dbm: -104 # dBm, per user
cluster_size: auto # where the paper names none: a number, all, or auto (3)
dtype: complex64 # the solvers' precision: complex64 or complex128

output_dir: outputs/reproduce/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
cache_dir: null # finished solves; null: outputs/reproduce/cache, or cache in an output_dir elsewhere

hydra:
  help:
    header: |
      Redraw the paper's figures, and say which of its claims hold. For example:
        ucn-reproduce preset=small
        ucn-reproduce figure=power output_dir=DIR
        ucn-reproduce channels=file channels.path=F channels.axes=bs-user-antenna
    footer: |
      After an interruption, repeat the command to resume. docs/paper.md describes the options.
