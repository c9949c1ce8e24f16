"""From a store to the readings that models see: where they end, whose they are, and which are plausible."""
