"""The commands `bids-flipqc` and `flipqc`: arguments, progress, messages and exit codes.

Whatever needs NumPy is imported inside the function that runs a command. The thread limits are set
by then, and each command loads only the libraries that it uses.
"""
