"""What a fit keeps and saves, and how a method's solution becomes that."""
