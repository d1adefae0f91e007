"""The flip check: is an image mirrored left to right relative to its anatomical reference?

The two are registered in each handedness, as stored and mirrored, and the better registration
gives the verdict (Glen et al. 2020). Start reading at `compute.compute_flip`.
"""
