"""Who gets what: the page of `inspect`, and `diff`.

`survey` puts each caller of a test file to each shape, through the real decision core. `rows` asks
a database about the grants. The rest shows the results.
"""
