"""HiSTGNN, of Ma et al.: a graph of each station's variables, within a graph of the stations."""
