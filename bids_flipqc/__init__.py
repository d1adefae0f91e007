"""Left-right flip checks and temporal quality metrics for MRI datasets."""
