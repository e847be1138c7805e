from daskrecon.hierarchy.structure import Hierarchy

__all__ = ["Hierarchy"]
