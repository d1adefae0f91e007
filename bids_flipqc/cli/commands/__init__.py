"""Each module here is one `flipqc` command: `PURPOSE`, `add_arguments` and `run`."""
