"""The checks on a study: one file a check, with its measure and its words."""
