# lkis-stream train history.csv -o pump.lkis --config configs/train.yaml
# Every key is optional, and a flag overrides it. The keys that are not commented out show their defaults.

# Reading: see docs/history-files.md. A column is given by its name, or by its number from 1.
# columns: [temp, rpm]     # the channels; default: every column of measurements
# ignore: [setpoint]
# time_column: logged_at   # or none, for evenly spaced rows
# key_column: machine      # splits a fleet's file into streams
# name_column: tag         # in a file with one value a row: names its channel; default: found
# value_column: reading
# missing: [-9999]         # codes that mean no value, or none; default: found
# time_unit: ms            # s, ms, us, ns, min, h, d or excel
# date_order: dmy          # for dates such as 03/04/2024: dmy, mdy or ymd
# decimal: ","
# separator: ";"           # one character, tab or space
# encoding: cp1250
# header: false
# sheet: Data

# Known incidents, which the model must not learn as normal.
screen: true               # also leave out what looks anomalous
# label_column: anomaly
# exclude:
#   - 2024-03-01 08:00..2024-03-01 12:00
#   - 2024-03-09..2024-03-10

# What the channels mean.
timezone: UTC              # whose clock the streams live by, such as Europe/Berlin
# resample: auto           # buckets, such as 10s, or off; auto: only if the history is irregular
# counters: [bytes_sent]   # channels to read as rates, or none; default: found

# Alarms.
false_alarms: 1/10000      # incidents allowed on normal data: per samples, or 2/day, 1/hour
# min_deviation:           # the smallest deviation that matters, in each channel's own unit or as in 5%
#   temp: 0.5
# direction:               # the only way that matters, up or down; default: both
#   rpm: down
# accept_after: 12h        # when a change becomes the new normal; 500 is rows, or never; default: 1d, or 1000 rows
# signal: phi              # alarm on the paper's eigenfunction alone; default: fused

# Training. The network's other options are in docs/python.md.
preset: default            # or paper
seed: 0
device: cpu
per_key: false             # true: -o names a folder, which gets a model for each key
# period: 0.5              # seconds between samples; default: from the times
