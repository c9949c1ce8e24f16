"""``python -m dkernel``."""

from dkernel.cli import main

if __name__ == "__main__":
    main()
