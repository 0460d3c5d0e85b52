"""Whole workflows, from recordings or their paths to a folder of results. The commands call these."""
