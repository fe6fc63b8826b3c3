# The cell-free network of Demir, Björnson and Sanguinetti: many small access points (APs).
name: cell_free
access_points: 100 # APs, which the other options call BSs
antennas: 4 # of each AP, in a line and half a wavelength apart
users: 40 # uniform in the square, as the APs are
rx_antennas: 1 # of each user
side: 1000.0 # m, of the square, which wraps around
height: 10.0 # m, of the APs above the users
gain_db: -30.5 # the mean gain at 1 m
path_loss_exponent: 3.67 # the gain falls with this power of the distance
shadowing_db: 4.0 # its standard deviation
shadowing_distance: 9.0 # m between two users whose shadowing is correlated by a half
local_scattering: true # false: an AP's antennas fade independently
angular_spread: 15.0 # degrees, the scattering's standard deviation in azimuth and elevation
fading_draws: 1 # independent draws of each layout
pilots: null # shared pilots, which bring MMSE estimates and clusters; null: perfect CSI
pilot_power_dbm: 20.0 # of each user
pilot_noise_dbm: -94.0 # at each antenna of an AP

network: # what the commands take with these channels, unless you set it
  power_dbm: 23 # per AP
  noise_dbm: -94 # per user
  cluster_size: 10 # APs per user, without pilots
