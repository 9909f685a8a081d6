"""Linear compressors and a shared quantiser: what commutes with the channel's sum."""
