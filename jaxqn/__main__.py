"""`python -m jaxqn`."""

from jaxqn.command.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
