import sys

from jfail.cli import main

sys.exit(main())
