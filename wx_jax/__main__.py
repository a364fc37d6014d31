import sys

from wx_jax.cli.main import main

sys.exit(main())
