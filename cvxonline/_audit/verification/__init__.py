"""What a solver's answer proves."""
