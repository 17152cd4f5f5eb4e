"""From settings and calibration rows to a threshold. `pipeline.run` shows the steps in order."""
