"""`python -m jaxbl`."""

import sys

from jaxbl._api.cli import main

sys.exit(main())
