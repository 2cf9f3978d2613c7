"""Results: what a solution or a mesh study stores, and how that is written, read and exported."""
