defaults:
  - command
  - network
  - problem
  - method: symplectic_curvature
  - channels: uma
  - _self_

seed: 0 # of the generated drops, the estimation error and random starts
drops: null # how many; null: one generated drop, or all that the files hold
dtype: complex64 # the solver's precision: complex64 or complex128
batch_size: null # problems solved at once; null chooses by their size
design_subcarriers: auto # of each group, to design on: a number, all, or auto (by their correlation)
warm_start: false # start each subcarrier from its neighbour's precoder, where they are alike

output_dir: outputs/run/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
save_precoder: true # false keeps only the rates
save_mat: false # also write precoder.mat, in your file's axis order and convention
save_plots: true # false skips the run's two plots, which take a third of a small run's time
resume: false # resume the interrupted run in output_dir
gather: true # after --multirun, compare its runs as ucn-gather does

hydra:
  callbacks:
    gather:
      _target_: ucn_torch.cli.main.GatherAtEnd
  help:
    header: |
      Compute downlink precoders, and report their rates. For example:
        ucn-run method=symplectic power_dbm=24 cluster_size=3 seed=0 output_dir=DIR
        ucn-run channels=cell_free objective=proportional_fair
        ucn-run method=wmmse channels=file channels.path=F channels.axes=bs-user-antenna
        ucn-run --multirun method=symplectic,wmmse power_dbm=16,24 output_dir=DIR
    footer: |
      docs/running.md is the manual.
