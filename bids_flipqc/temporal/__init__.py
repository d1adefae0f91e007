"""Temporal quality metrics, motion and events: a stream of volumes in, a record out.

Flat arrays list voxels in file order, so those of one slice lie together.
"""
