"""Output folders, in which no file of the user's is ever replaced."""
