"""Views of a result: text, plots and HTML."""
