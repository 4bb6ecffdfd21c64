"""Job files: a command with its flags, as TOML."""
