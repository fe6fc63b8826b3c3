# Your own channels.
name: file
path: ??? # a file, a folder or a glob
axes: null # the order of the axes, such as user-bs-antenna; cells come first; equal names merge
key: null # the variable, if the file holds several; H* stands for H1, H2, ...; H{1} or H[0] is one cell
imag_key: null # the imaginary part, if it is a variable of its own
imag_path: null # the imaginary part, if it is in a file of its own
skip_columns: null # how many leading columns of a text file hold labels
base_stations: null # their number, for a flat users x all-antennas matrix
reshape: null # the lengths of the axes but for drop, such as 2x4x3, if they are stored flat
each_file: null # what each file holds, if not drops: one bs, user, subcarrier or draw
conjugate: false # true if the file holds h and a user receives h^H x
path_loss_key: null # the variable with each link's path loss in dB, if that is stored apart
gain_key: null # the variable with each link's linear power gain, if that is stored apart
delay_key: null # the delays that go with per-path coefficients, in seconds
subcarriers: null # how many to compute from coefficients and delays
subcarrier_spacing: null # the distance between those, in Hz
weights_key: null # the variable with the users' weights
serving_key: null # the variable with the serving mask, or with the number of each user's BS
first_bs: null # 0 or 1: where those numbers start, if their values do not show it
estimate_key: null # the variable with the channels' estimates, laid out as the channels
error_covariance_key: null # the variable with each link's E[e e^H], for the estimates' error e
error_variance_key: null # the variable with that error's variance per antenna: one number, or one a link
