# The urban macro scenario with 9 BSs of 8 antennas and 24 users, for quick trials.
defaults:
  - uma
  - _self_

sites: 3
users: 24
rows: 2
columns: 4
radius: 600.0
