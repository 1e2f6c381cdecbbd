"""BIDS Stats Models: the file, its transformations, and the design of each of its nodes.

Whatever would change the result and is not done is refused. No text of a model is ever evaluated.
"""
