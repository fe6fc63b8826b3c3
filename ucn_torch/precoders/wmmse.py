"""The weighted minimum mean-square error (WMMSE) precoder."""

from ucn_torch.baselines.wmmse import WMMSE
from ucn_torch.core.network import Network
from ucn_torch.precoders.iterative import IterativePrecoder


class WMMSEPrecoder(IterativePrecoder):
    """WMMSE for joint transmission, with one power multiplier per BS and the BSs updated in turn."""

    def _stepper(self, network: Network) -> WMMSE:
        return WMMSE(network)
