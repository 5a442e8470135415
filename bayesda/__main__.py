from bayesda.cli import main

main()
