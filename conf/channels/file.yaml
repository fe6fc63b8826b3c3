# Your own channels.
name: file
path: ??? # a file, a folder or a glob
axes: null # the order of the axes, such as user-bs-antenna
key: null # the variable, if the file holds several
imag_key: null # the imaginary part, if it is a variable of its own
base_stations: null # their number, for a flat users x all-antennas matrix
conjugate: false # true if the file holds h and a user receives h^H x
delay_key: null # the delays that go with per-path coefficients
subcarriers: null # how many to compute from coefficients and delays
subcarrier_spacing: null # Hz
weights_key: null # the variable with the users' weights
serving_key: null # the variable with the serving mask
