"""Trains a model, and writes its folder. Copy it, and add flags of your own.

python launch/train.py --flagfile=launch/papers/dpi.flags --out=model
python launch/train.py --flagfile=launch/day_ahead.flags --obs=obs.csv --nwp=nwp.csv --out=model
"""

from absl import flags

import wx_jax as wx

FLAGS = flags.FLAGS
script = wx.Script("train")


def main() -> None:
    task, obs, nwp = script.data()
    # The options are the seeds, the settings, --tensorboard and --out, which `fit` writes.
    forecaster = wx.fit(FLAGS.model, task, obs, nwp, **script.options())
    script.show(forecaster)


if __name__ == "__main__":
    script.run(main)
