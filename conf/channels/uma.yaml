# 3GPP TR 38.901 urban macro, the paper's scenario. Add any other option of
# ucn_torch.channels.UMa as +channels.NAME=VALUE.
name: uma
sites: 7 # of three BSs each
users: 300
rows: 8 # of the antenna panel
columns: 16
subcarriers: 1
