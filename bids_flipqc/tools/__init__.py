"""The functions behind `flipqc`, which work on single files."""
