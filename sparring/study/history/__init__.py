"""Past runs: read from a file as people save them, and written so that they read back exactly."""

from sparring.study.history.reading import read_history
from sparring.study.history.rows import Row
from sparring.study.history.writing import write_history

__all__ = ["Row", "read_history", "write_history"]
