"""The cases of `ucn-benchmark targets=...`. Each speed is a ratio of times from one run."""
