"""The sidecars of laboratory scanners. Each module has `NAME`, `owns(path, head)` and `describe(path)`."""
