"""A user's own `sparring.Algorithm`, run as one of the package's."""
