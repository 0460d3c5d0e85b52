"""The ``adswtteo`` command: it parses and prints, and the library computes."""
