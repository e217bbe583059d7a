"""The options: their names, defaults and checks, and what Ipopt's names mean here."""
