# 3GPP TR 38.901 urban macro without line of sight: the paper's scenario.
name: uma
sites: 7
sectors: 3 # BSs per site
users: 300
rows: 8 # of a BS's antenna panel
columns: 16
site_distance: 500.0 # m
radius: 1000.0 # m, of the users' disc
min_distance: 35.0 # m
bs_height: 25.0 # m
user_height: 1.5 # m
downtilt: 12.0 # degrees
carrier: 6.7e+9 # Hz
subcarriers: 1
subcarrier_spacing: 30.0e+3 # Hz
speed: null # m/s; null is 3 km/h
time: 0.0 # s
