"""One module a check: from an opened scan to its part of the record, its files and pictures."""
