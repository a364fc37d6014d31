"""STDR, of Zhu et al.: wind speed from what blew upwind, delayed by its travel time."""
