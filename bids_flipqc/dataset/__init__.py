"""A BIDS dataset's files, how they pair up, and the results stored about them."""
