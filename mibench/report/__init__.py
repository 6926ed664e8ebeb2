"""Statistics, tables, figures and the HTML page: views of the stored runs.

`page` says what the report holds. It takes `results` and `sweeps`, and shows them with `tables/`,
`figures/` and `methods/` (the methods paragraph), beside the published figures in `papers/`.
"""
