"""Background processes that re-estimate parameters."""
