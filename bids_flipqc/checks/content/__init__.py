"""Whether an image holds what its name says, and was acquired as its sidecar says."""
