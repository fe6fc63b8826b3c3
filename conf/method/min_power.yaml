# The globally least total power that gives each user its rate, with a lower bound, for perfect CSI.
name: min_power
rates: 1.0 # in bit/s/Hz: one for all users, or a list with one for each
gap: 1.0e-3 # stop once the power is at most this share above the bound
iterations: 100 # the most to take
