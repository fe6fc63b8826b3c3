defaults:
  - command
  - problem
  - channels: uma
  - _self_

checkpoints: [uma-identity-10, uma-curvature-5, uma-curvature-10] # shipped names or files
cases: # each [power_dbm, cluster_size, users]; a count may be all, and the first two auto
  - [24, 3, all]
  - [16, 3, all]
  - [40, 3, all]
  - [24, 1, all]
  - [24, all, all]
  - [24, 3, 100]
noise_dbm: ${oc.select:channels.network.noise_dbm,-104} # dBm, per user
drops: 20 # reported, with seeds from 0
tuning_drops: 2 # for each case's constant step size and damping, with seeds from 1000

output_dir: outputs/compare_unrolled/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
resume: false # reuse what the run in output_dir has solved

hydra:
  help:
    header: |
      Compare trained layers with the fixed mode and with tuned constants. For example:
        python scripts/compare_unrolled.py checkpoints=DIR/best.safetensors 'cases=[[24,3,all]]'
    footer: |
      docs/performance.md explains the columns.
