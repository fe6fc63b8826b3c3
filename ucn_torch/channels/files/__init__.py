"""Channels read from other programs' files, and precoders written back for them."""

import sys

from ucn_torch.channels.files import _options
from ucn_torch.channels.files.reader import ChannelFiles, load_channels, open_channels
from ucn_torch.channels.files.writer import save_precoder

__all__ = ["ChannelFiles", "load_channels", "open_channels", "save_precoder"]

# The module that older pickles name.
sys.modules[f"{__name__}._selection"] = _options
