# PyTorch's L-BFGS on the precoder, by autograd.
name: lbfgs
iterations: 200 # evaluations of the rate and its gradient
history: 10 # past steps that it keeps
