"""Trackers against full re-solves: runs, the paper's bounds, tables, plots and tuning."""
