"""Run the command line as `python -m lamb_long`."""

from .cli import main

if __name__ == "__main__":
    main()
