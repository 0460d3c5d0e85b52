"""Ben's Spiker Algorithm."""
