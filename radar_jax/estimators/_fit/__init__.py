"""`fit`: all rows at hand."""
