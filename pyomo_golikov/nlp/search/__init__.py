"""What only a search needs of a problem: its named terms, and the conditions of its rows."""
