"""One module for each subcommand. It parses arguments and prints; the work is done a level up."""
