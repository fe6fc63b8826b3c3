"""What the commands do: runs, training, benchmarks and the reproduction of the paper."""
