"""The `jaxtraffic` command."""
