"""The release gate: from the files on disk, their results and the reviews to image statuses.

It knows no check by name. `dataset.assess_dataset` reads the folders and sets stale results aside
(`staleness`), and `assess` then decides:

1. Findings and verdicts become `flags`, which are matched with the `reviews`.
2. The checks' evidence and the reviewers' `answers` go to the solver.
3. `weak_evidence` against an image whose laterality stays unknown asks for a review.
4. Each image's five `properties` are read from the solution, and its `status` from them.

Repair takes its `corrections` from the same solution.
"""
