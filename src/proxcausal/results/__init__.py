"""The fitted result, and its saved form."""
