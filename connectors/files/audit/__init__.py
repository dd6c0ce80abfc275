"""Checks that every row and every column of a file is accounted for. `btpf.audit` checks what the rows say."""
