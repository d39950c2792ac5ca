"""Jobs on real processes, amid faults and consumers who misbehave, and an audit of the end."""
