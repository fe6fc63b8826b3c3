# PyTorch's Adam on the precoder, by autograd.
name: adam
iterations: 200 # evaluations of the rate and its gradient
learning_rate: 0.15 # the first step, as a share of the start's root-mean-square entry
