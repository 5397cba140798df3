"""The controller as C. `c/` is written by hand, and only sizes and tables are generated.

The modules that make the tables read the inner parts of the Python blocks that `c/` mirrors. A
change to such a block needs the same change in C, and the tests compare the two.
"""
