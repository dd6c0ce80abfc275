"""The release's version. The package's metadata and `--version` both take it from here."""

VERSION = "3.0.0"
