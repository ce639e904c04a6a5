"""The report of a run or a comparison, which is one HTML file that works offline.

Start with `page`, whose `write_report` fills in the Jinja template in `template/`. `findings`, `tables`,
`figures` and `settings` make the fixed parts of the page. `charts`, `places` and `events` make JSON data,
which the page's scripts draw for all replicates or for one of the `featured_replicates`.
"""
