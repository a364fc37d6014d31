"""`wx-jax sweep` as an absl script, to copy and adapt.

python launch/sweep.py --flagfile=launch/dpi_sweep.flags --obs=obs.csv --nwp=nwp.csv --out=sweep
"""

from absl import app, flags

from wx_jax.cli import main, options

options.define("sweep", flags.FLAGS)

if __name__ == "__main__":
    app.run(lambda _: main.run("sweep", flags.FLAGS))
