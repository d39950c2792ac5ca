"""Running a program, or a parser, in a child process that is locked in."""
