"""The flip check and the laterality score: volumes in, records out."""
