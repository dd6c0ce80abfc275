"""Reading a store for display. Each answer is bounded by the number of cells, however long their tests have run."""
