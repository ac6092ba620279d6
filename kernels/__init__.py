"""All the compiled numerics. Flat arrays in and out; nothing here knows of Awkward or files."""
