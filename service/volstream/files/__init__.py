"""Reading returns from files."""
