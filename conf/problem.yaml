# @package _global_
# The options of the problem that every command but ucn-reproduce takes.
objective: ${oc.select:method.network.objective,sum_rate} # sum_rate or proportional_fair
streams: null # for each user; null: as many as it has antennas
antenna_power_dbm: null # dBm, each antenna's limit beside its BS's; or a list, one per BS
estimation_error_db: null # dB, below 0: design on estimates with this error, relative to the channel
group_size: 1 # neighbouring subcarriers that share one precoder, such as 24 for two resource blocks
power_limit: each # the limits hold on each subcarrier or fading draw; or mean: in the mean over them
rate: mean # a user's rate over them: mean, or hardening (the use-and-then-forget bound)
tied_samples: auto # subcarriers or draws that make one problem: a number, all, or auto
