"""Tables and matrices, as people and their programs save them."""
