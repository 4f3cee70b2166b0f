"""The loops over rows. Each pass is a kernel, which takes one part, and a merge of the results."""
