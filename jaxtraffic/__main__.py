from jaxtraffic.cli.app import main

main()
