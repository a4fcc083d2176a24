"""`python -m torchspdhg`."""

import sys

from torchspdhg.cli import main

if __name__ == "__main__":
    sys.exit(main())
