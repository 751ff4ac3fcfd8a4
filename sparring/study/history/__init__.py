"""Past runs: read from a file as people save them, and written so that they read back exactly."""

from sparring.study.history.reading import Row, read_history, write_history

__all__ = ["Row", "read_history", "write_history"]
