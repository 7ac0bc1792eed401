from voltroom.cli import main

main()
