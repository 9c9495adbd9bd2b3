"""From a table to validated, encoded blocks of rows."""
