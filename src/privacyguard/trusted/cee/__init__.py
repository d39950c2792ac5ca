"""The enclave that runs one allowed program on granted datasets."""
