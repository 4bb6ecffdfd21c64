"""A formula in, a recorded design out; and the transforms of the response."""
