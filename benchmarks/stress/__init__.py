"""The stress test: random problems with known answers, through every front end."""
