"""Lets `python -m volstream` run the command line."""

from volstream.cli.main import main

main()
