"""Plants faults in copies of the source, one at a time. The tests must catch each."""
