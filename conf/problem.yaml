# @package _global_
# The options of the problem that every command but ucn-reproduce takes.
objective: ${oc.select:method.network.objective,sum_rate} # sum_rate or proportional_fair
streams: null # for each user; null: as many as it has antennas
antenna_power_dbm: null # dBm, each antenna's limit beside its BS's; or a list, one per BS
estimation_error_db: null # dB, below 0: design on estimates with this error, relative to the channel
