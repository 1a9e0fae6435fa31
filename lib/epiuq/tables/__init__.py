"""Reading tables as people have them, in steps. Each leaves a note for whatever it sets aside.

Every file goes through `sheets` and `header` to a `grid`. A time series then goes through `time_columns`,
`times` and `table`, and a survey through `layout`, `records`, `choice`, `units` and `shares`.
"""
