"""The pieces that several steps of blend read: cycles, lags, neighbours and NWP terms."""
