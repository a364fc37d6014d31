"""`wx-jax backtest` as an absl script, to copy and adapt.

python launch/backtest.py --flagfile=launch/airport_mhstn.flags --data_dir=DIR --out=run
"""

from absl import app, flags

from wx_jax.cli import main, options

options.define("backtest", flags.FLAGS)

if __name__ == "__main__":
    app.run(lambda _: main.run("backtest", flags.FLAGS))
