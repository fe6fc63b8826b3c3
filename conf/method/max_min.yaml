# The globally best minimum rate, with an upper bound, for perfect CSI.
name: max_min
gap: 1.0e-3 # stop once the bound is at most this share above the minimum rate
iterations: 100 # the most to take
