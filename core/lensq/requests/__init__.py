"""What a caller asks for, as checked and frozen values. Nothing here knows a store.

`options` declares the options, `checks` checks any argument, and `values` has what the engine is given.
"""
