"""The precoder layers. Import them from `ucn_torch`."""
