"""The real run: its plan, its proposals, and the calls that are paid for."""
