"""All that runs in an enclave, and nothing else. It imports nothing of ours from outside."""
