"""`compare`: several models on the same data with the same effort, and their table."""
