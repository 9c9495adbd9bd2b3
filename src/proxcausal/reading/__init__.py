"""From files and frames to a table. Nothing here knows what the columns are for."""
