"""Why a solve failed, in the model's own names. It sees only the problem and the result."""
