# Maximum-ratio transmission.
name: mrt
