"""Views of answers: text, plots, HTML and JSON."""
