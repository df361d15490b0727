"""The service-based interface: the NRF, the SCP, 3GPP's headers, and each producer's access tokens."""
