"""All that passes over a finished record again and again.

`fit` checks its arguments, and `_methods` hands a `Problem` to one of the methods, each of which
has a folder. The method returns an `Outcome`, and `_result` makes a `Fit` of that.
"""
