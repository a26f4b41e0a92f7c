"""What can be proved of a finished tick. All of it is computed only when it is read."""
