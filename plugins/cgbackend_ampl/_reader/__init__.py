"""From a .nl file, text or binary, to the core's problem."""
