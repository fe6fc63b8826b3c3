"""What `ucn-benchmark` measures: methods side by side, and cases of speed and memory."""
