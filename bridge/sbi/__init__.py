"""The way out: requests to the core, with OAuth2, the NRF, the SCP and TLS."""
