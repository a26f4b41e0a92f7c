"""`Tracker.export`: write a tick as C that runs with no Python."""
