"""Run the command as `python -m jaxtraffic`."""

from jaxtraffic.cli.app import main

main()
