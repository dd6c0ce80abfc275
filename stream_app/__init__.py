"""The per-cell processor, its alert rules, and its two runtimes: embedded and Faust."""
