"""Plots and the HTML report. The numbers come from `training` and `control`."""
