"""`python -m dcsam_ros.cli` is the same as `dcsam`."""

import sys

from dcsam_ros.cli import main

sys.exit(main())
