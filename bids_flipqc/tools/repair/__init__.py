"""Corrected copies of the files of a dataset whose fault is certain."""
