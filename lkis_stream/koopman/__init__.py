"""The maths: delay windows, DMD, the frozen network and forecasts."""
