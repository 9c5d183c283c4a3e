"""Migrations of stored formats, apart from the code that they migrate to."""
