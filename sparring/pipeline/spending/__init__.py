"""Where the real system is called, and each result committed before it is used."""
