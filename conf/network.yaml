# @package _global_
# Power, noise and clusters, for the commands that do not vary them.
power_dbm: ${oc.select:channels.network.power_dbm,24} # dBm, each BS's limit per subcarrier; or a list, one per BS
noise_dbm: ${oc.select:channels.network.noise_dbm,-104} # dBm, per user and subcarrier; or a list, one per user
cluster_size: auto # BSs per user: a number, all, or auto (the drop's own, else 3; cell_free: 10)
cluster_gap_db: null # dB; serve a user only from BSs within this of its best
clusters: strongest # or optimized: chosen with the precoder; or optimized_mean: cluster_size in the mean
max_users: null # the most users that a BS may serve
