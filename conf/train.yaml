defaults:
  - command
  - problem
  - channels: uma
  - _self_
  - experiment: null

model:
  layers: null # steps of the solver; null: 10, or the checkpoint's
  mass: null # identity or curvature; null: identity, or the checkpoint's
  corrections: null # networks correct each user, BS and link; null: false, or the checkpoint's
  width: null # hidden units of each such network; null: 24, or the checkpoint's
  rounds: null # factorisations in a layer of cluster blocks; null: the fixed mode's or the checkpoint's
  crowded: null # messages between users that interfere, and learned noise; null: false, or the checkpoint's
  full_power: null # every BS sends at its limit; null: false, or the checkpoint's
  checkpoint: null # initial weights: a shipped name or a file
  recompute: false # recompute each layer in the backward pass, to save memory

# A range is a number, [low, high], or a list of such pairs that are equally likely.
data:
  power_dbm: auto # range, in dBm per BS; auto: [14, 42], or for cell_free [13, 33]
  cluster_size: auto # range, of BSs per user; auto: [1, 5], or for cell_free [5, 20] or the pilots'
  user_share: [0.3, 1.0] # range, of the share of a drop's users that a problem keeps
  antenna_share: 1.0 # range, of the share of each BS's antennas that a problem keeps
  shadowing_db: 0.0 # range, of the standard deviation of further shadowing on each link
  noise_dbm: ${oc.select:channels.network.noise_dbm,-104} # per user, in dBm
  train_drops: auto # a number, endless, or auto: 32 generated, or all that the files have left
  validation_drops: auto # a number, or auto: 8 generated, or a tenth of the files' (1 to 16)
  test_drops: auto # a number, or auto: as for validation
  dataset_dir: null # write the generated drops there once, and read them from there
  batch_size: 1 # problems solved as one tensor
  accumulate: 2 # batches in a step, each with its own cluster size and user count
  workers: 0 # processes that prepare problems

training:
  steps: 200 # of Adam
  learning_rate: 0.05 # Adam's, at its peak
  smoothing: auto # noise on the weights; 0 backpropagates; auto: 0.1 for the identity mass, else 0
  clip: 3.0 # the longest gradient of a batch, in typical lengths
  early_layer_weight: 0.1 # the share of the loss that is the mean rate of all layers
  validate_every: 25 # steps between validations
  wmmse_iterations: 50 # of the WMMSE that is shown for comparison

# Lightning loggers beside TensorBoard, each as +loggers.NAME._target_=module.Class and its options.
loggers: null
callbacks: null # Lightning callbacks, given as the loggers are

seed: 0 # of the training problems; validation and test problems do not depend on it
devices: 1 # processes on each machine: GPUs, or ranks on the CPU
nodes: 1 # machines

output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the weights and logs
resume: false # resume the interrupted run in output_dir

hydra:
  help:
    header: |
      Train an unrolled precoder. For example:
        ucn-train experiment=cellfree-curvature-1 output_dir=DIR
        ucn-train model.mass=curvature model.layers=3 model.corrections=true
        ucn-train channels=file channels.path=FOLDER channels.axes=bs-user-antenna
    footer: |
      docs/training.md describes every option.
