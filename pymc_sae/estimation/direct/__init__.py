"""Design-weighted estimates, which use no model."""
