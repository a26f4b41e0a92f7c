"""Runs against batch solves: bounds, summaries, plots and tuning."""
