"""`identify`: the race of hypotheses, their score, the families, the workers."""
