"""One person's files outside BIDS, arranged as a dataset so that the same levels can run on them.

`discovery` finds the images, `kinds` works out what each is, `series` which belong together, and
`staging` links them into folders that declare this (see `names.as_bids`), under their own names.
"""
