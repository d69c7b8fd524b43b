"""Linear least squares on records: rough models, dead times and a test for feedback."""
