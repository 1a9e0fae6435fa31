"""Reading tables as people have them, in steps: `sheets`, `header`, `records`, `meaning` and `choice`.

Each step leaves a note for whatever it sets aside.
"""
