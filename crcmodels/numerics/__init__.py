"""Array algorithms. Nothing here knows of pandas or of names.

Unless a function says otherwise, a matrix of data has one variable per row, so that each variable
is contiguous in memory: its shape is (variables, observations).
"""
