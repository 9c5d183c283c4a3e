"""What every layer may use: argument checks, safe division and progress bars."""
