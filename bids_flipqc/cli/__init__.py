"""The two commands. Heavy modules are imported late, after the thread limits are set."""
