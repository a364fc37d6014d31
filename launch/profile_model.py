"""`wx-jax profile` as an absl script, to copy and adapt.

python launch/profile_model.py --model=mhstn --dataset=airport --out=profile
"""

from absl import app, flags

from wx_jax.cli import main, options

options.define("profile", flags.FLAGS)

if __name__ == "__main__":
    app.run(lambda _: main.run("profile", flags.FLAGS))
