import sys

from wx_jax.cli.main import program

sys.exit(program())
