"""The evidence model: one unknown for each image, what is said about it, and one solver.

The unknown is the axis change (`axes`) that takes an image's header to the truth. Checks and
reviews give `claims` about one image and relations between two, which the `solver` combines into
`conclusions`.
"""
