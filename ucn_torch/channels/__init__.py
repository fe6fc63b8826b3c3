"""Channels: generated, or read from the files of other simulators."""
