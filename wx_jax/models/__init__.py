"""The contract that every model meets, the registry, and the models.

Each paper's model is a package of one shape: `config.py` has its settings, and `model.py` its
`fit`, `predict` and `MODEL`. The modules that it trains are in `wx_jax.networks`.
"""
