"""The terms, a file each. Those that users may ask for are exported by ``pymc_sae.terms``."""
