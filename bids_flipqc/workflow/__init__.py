"""The participant and group levels, the single-file tools, and what runs them."""
