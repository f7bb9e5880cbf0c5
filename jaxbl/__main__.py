"""`python -m jaxbl`."""

import sys

from jaxbl._front.cli import main

sys.exit(main())
