from volstream.cli.main import main

main()
