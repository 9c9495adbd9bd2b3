from proxcausal.cli import main

main()
