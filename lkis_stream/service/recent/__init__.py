"""Each stream's latest rows and near misses, which alarms and the console draw their charts from."""
