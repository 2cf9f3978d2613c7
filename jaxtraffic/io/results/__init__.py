"""Results: writing a solution to files, and reading it again."""
