"""The plots of a study. Matplotlib is imported when one is drawn."""
