"""The three stages, and all that joins them to the user: commands, journal and tracking."""
