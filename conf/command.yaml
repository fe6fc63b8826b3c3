# @package _global_
# What every command shares. List it first in a command's defaults.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

device: auto # auto, cpu, cuda or cuda:N
threads: null # CPU threads; null leaves the choice to PyTorch
native: true # compiled CPU kernels where they apply; false: plain PyTorch everywhere
memory_limit_gib: 16 # GiB; a larger problem is refused before it starts
deterministic: false # use only operators that repeat bit for bit; it matters on CUDA
overwrite: false # replace the results that output_dir holds

# The commands write their own files; Hydra only makes the folders of a sweep.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
  job:
    chdir: false
