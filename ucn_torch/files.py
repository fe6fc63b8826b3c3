"""The name that `ucn_torch.channels.files` has in older programs and pickles."""

import sys

from ucn_torch.channels.files import (
    ChannelFiles,
    _options,
    load_channels,
    open_channels,
    reader,
    save_precoder,
    writer,
)

__all__ = ["ChannelFiles", "load_channels", "open_channels", "save_precoder"]

for _name, _module in {"reader": reader, "writer": writer, "_options": _options}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
