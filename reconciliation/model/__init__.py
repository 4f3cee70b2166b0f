"""From pinned tables to classes, ties and the matrix A in its factored form."""
