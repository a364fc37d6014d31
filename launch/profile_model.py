"""Times a model's compiling and training, and traces it. Copy it, and add flags of your own.

python launch/profile_model.py --model=mhstn --dataset=airport --out=profile
"""

from absl import flags

import wx_jax as wx

FLAGS = flags.FLAGS
script = wx.Script("profile")


def main() -> None:
    task, obs, nwp = script.data()
    # The options are the seeds, the settings, --epochs and --out, which `profile` writes.
    found = wx.profile(FLAGS.model, task, obs, nwp, **script.options())
    script.show(found)


if __name__ == "__main__":
    script.run(main)
