"""`python -m rigwatch`."""

from rigwatch.cli import main

main()
