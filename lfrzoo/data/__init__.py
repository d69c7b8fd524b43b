"""Records, their readers, and scores."""
