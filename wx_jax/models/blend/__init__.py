"""blend: the default model. Ridge regressions and small networks, weighed out of sample."""
