"""Ranks settings of a model over several seeds. Copy it, and add flags of your own.

python launch/sweep.py --flagfile=launch/dpi_sweep.flags --obs=obs.csv --nwp=nwp.csv --out=sweep
"""

from absl import flags

import wx_jax as wx

FLAGS = flags.FLAGS
script = wx.Script("sweep")


def main() -> None:
    task, obs, nwp = script.data()
    # The options are what to vary, the seeds and so on, and --out, which `sweep` writes.
    trials = wx.sweep(FLAGS.model, task, obs, nwp, **script.options())
    script.show(trials)


if __name__ == "__main__":
    script.run(main)
