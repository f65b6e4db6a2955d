from mpimcom.cli import main

main()
