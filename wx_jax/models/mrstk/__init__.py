"""MRSTK, of Zhu et al.: a Gaussian process of STDR's errors at several resolutions."""
