"""From a table to a study: roles, validation and encoding."""
