"""Finding the reader of a recording."""
