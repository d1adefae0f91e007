"""Whose brain an image shows: fingerprints of its folds, and which of them are alike."""
