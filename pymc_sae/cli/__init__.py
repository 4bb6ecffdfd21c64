"""The ``pymc-sae`` command."""
