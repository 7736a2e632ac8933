"""The command line. Each command has one short file, which parses, calls the library and prints.

A command imports the heavy libraries inside its function, so that `--help` and other commands start fast.
"""
