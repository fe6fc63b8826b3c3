# A fixed number of RATTLE steps with learned step sizes and damping.
name: unrolled
checkpoint: uma-curvature-10 # a shipped name, or the path of your own weights or checkpoint
starts: 1 # more adds random starts, and keeps the best
seed: ${seed} # of the random starts
