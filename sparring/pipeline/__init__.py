"""The three stages, and the real run that spends the budget."""
