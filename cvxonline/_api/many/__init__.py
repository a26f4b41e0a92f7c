"""`Tracker.step_many`."""
