"""Differentiable downlink precoders for user-centric network massive MIMO."""
