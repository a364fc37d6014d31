"""`wx-jax train` as an absl script, to copy and adapt.

python launch/train.py --flagfile=launch/day_ahead.flags --obs=obs.csv --nwp=nwp.csv --out=model
"""

from absl import app, flags

from wx_jax.cli import main, options

options.define("train", flags.FLAGS)

if __name__ == "__main__":
    app.run(lambda _: main.run("train", flags.FLAGS))
