"""`cli` parses the command line. A command is a function of the arguments, and may give an exit code."""
