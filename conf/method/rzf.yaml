# Regularised zero forcing.
name: rzf
variant: joint # over all antennas, or local: each BS alone
