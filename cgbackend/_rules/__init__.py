"""The CG formulas (NTT-PRP is in `formulas`), first trial steps, presets, and a user's own."""
