"""`reconcile init`: a first plan, guessed from the files."""
