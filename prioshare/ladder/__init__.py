"""Call-flow ladders: what each protocol's messages say, packets as arrows, and arrows as lines of text."""
