"""The readers of stock assessments, one for each format. Each reader returns an `Assessment`.

For a file that an assessment model wrote, start with `model_outputs`. That module recognises the format and
calls `agepro`, `asap`, `flstock`, `sam`, `stock_synthesis` or `wham`. Readers whose source has several sexes,
areas or seasons combine them with `pooling`.

For a folder, a workbook or a long table, start with `table_set`. That module works out which table holds
what, with the help of the other `table_` modules and the two `lowestoft` modules.
"""
