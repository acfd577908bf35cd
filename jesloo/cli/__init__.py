"""The command line: arguments in; tables, progress and messages out."""
