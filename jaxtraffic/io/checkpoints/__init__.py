"""Checkpoints: their file, their fingerprint, and the migrations from earlier formats."""
