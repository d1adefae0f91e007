"""Masks, segmentations and probability maps, tested against the edges of their parent image."""
