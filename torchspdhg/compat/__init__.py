"""All that exists only for an earlier release: migrations of its files, and calls that it allowed.

The rest of the package asks here, and knows no old version itself. These modules work on plain data, so every
layer may import them.
"""
