"""The built-in programs. They ship as bundles, so they import nothing else of this package."""
