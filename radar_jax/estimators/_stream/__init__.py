"""`partial_fit`: one pass."""
