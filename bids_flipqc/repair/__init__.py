"""Write corrected copies of the files whose faults the evidence shows, or a reviewer names.

`run.run_repair` is the entry point. `planner` groups the corrections by acquisition, and `write`
writes the copies. `apply` carries out one correction, for these and for `single_file`.
"""
