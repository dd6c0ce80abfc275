"""Following the files of a folder while cyclers write them."""
