"""The sweep over rows: one `interface`, with `torch`, `llvm` and `triton` behind it.

`selection` picks among them. Nothing outside this package imports the last two.
"""
