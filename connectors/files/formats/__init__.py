"""From the bytes of a file to the columns of its table, each with its role."""
