"""The Python front door. `reconciliation` exports its names."""
