"""The reading of scenarios and users' data, and the writing of results and checkpoints."""
