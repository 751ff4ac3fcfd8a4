"""Functions from values to values. None reads or writes a journal, a folder or a terminal."""
