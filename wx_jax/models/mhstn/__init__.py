"""MHSTN: Huang and Deng's multi-horizon spatiotemporal network."""
