"""The wild bootstrap, from cluster sums: a draw never touches the rows."""
