"""HTTP requests, TLS and OAuth2. Nothing here knows about 5G."""
