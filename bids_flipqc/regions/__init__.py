"""Named places: an atlas, how well a run covers its regions, and the words for a point."""
