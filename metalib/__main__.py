import sys

from metalib.cli import main

if __name__ == "__main__":
    sys.exit(main())
