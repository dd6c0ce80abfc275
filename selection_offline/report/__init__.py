"""How good a definition is, and the page that says so."""
