"""The contract that every model meets, the registry, and the models.

Each paper's model is a package of one shape: `config.py` has its settings, `network.py` its
modules in the paper's order, and `model.py` its loss, `fit`, `predict` and `MODEL`.
"""
