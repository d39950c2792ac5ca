"""How results and offers look: as text, tables and pictures. Strangers' text stays text."""
