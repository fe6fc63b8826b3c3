# Independent Rayleigh fading.
name: rayleigh
base_stations: 21
users: 300
antennas: 128
subcarriers: 1
gain_db: -120.0 # the mean power of one coefficient
