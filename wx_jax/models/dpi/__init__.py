"""DPI, the deep prediction interval of Wang et al.: a GRU encoder-decoder with a variance."""
