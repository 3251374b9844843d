from lkis_stream.cli.main import main

main()
