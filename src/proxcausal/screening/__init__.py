"""Which candidate columns can be proxies, and on which side."""
