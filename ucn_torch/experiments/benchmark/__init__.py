"""What `ucn-benchmark` measures: methods side by side, and the speed and memory targets."""
