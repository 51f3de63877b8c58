"""`python -m nonlocalx`."""

import sys

from nonlocalx.cli.parser import main

sys.exit(main())
