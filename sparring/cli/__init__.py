"""The `sparring` command."""

from sparring.cli.commands import main

__all__ = ["main"]
