"""`python -m fastsandwich`."""

from fastsandwich.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
