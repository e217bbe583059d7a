"""The `ntt_prp` executable: its command line, its options and the .sol file."""

NAME = "ntt_prp"
