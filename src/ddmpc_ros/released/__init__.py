"""Classes of earlier releases whose work others do now. The loop uses none of them.

`ddmpc_link/moved.py` leads their old import paths here.
"""
