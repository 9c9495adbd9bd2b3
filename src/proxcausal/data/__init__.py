"""From a table to encoded rows: roles, validation, and sums over blocks of rows."""
