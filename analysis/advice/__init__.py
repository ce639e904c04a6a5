"""Tools for management advice: catch options, a stock assessment, and searches for the best settings.

`catch_options` makes the table of an advice sheet, and `production` fits a surplus production model to a
user's own data. For the searches, start with `tuning` (one setting and a target) or `optimising` (several
settings under constraints). Both state their aims with `goals`, run the scenario through `trials`, and
check their answer in `search_result`. `search_range` and `line_search` choose the values of one setting.
"""
