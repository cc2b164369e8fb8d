from swrproxy.cli.main import main

main()
