"""Trains and scores models fold by fold. Copy it, and add flags of your own.

python launch/backtest.py --flagfile=launch/papers/mhstn.flags --out=run
"""

import wx_jax as wx

script = wx.Script("backtest")


def main() -> None:
    task, obs, nwp = script.data()
    # The options are the folds, the seeds, the settings and so on, and --out, which it writes.
    result = wx.backtest(script.models(), task, obs, nwp, **script.options())
    script.show(result)


if __name__ == "__main__":
    script.run(main)
