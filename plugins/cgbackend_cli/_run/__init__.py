"""`cgbackend run`: a script in a Python of its own, where every Ipopt solve comes to us."""
