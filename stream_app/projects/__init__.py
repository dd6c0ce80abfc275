"""Moving a project's cells between stores, with all their history."""
