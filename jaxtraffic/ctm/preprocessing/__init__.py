"""The steps of `build.py`, which turn the links, trips and times that a user gives into arrays over cells and steps."""
