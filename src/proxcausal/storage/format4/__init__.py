"""Format 4: the schema of a saved fit, which docs/format.md explains key by key.

The records' names and keys are a promise, and the classes are not. When a class changes, adapt its
entry here, with (attribute, codec) or `Via`, so that the file stays as it is.
"""
