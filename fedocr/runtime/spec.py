"""The names that model families in other packages import from here."""

from fedocr.core.spec import Layout, ModelSpec, Role, Task, Tensor

__all__ = ["Layout", "ModelSpec", "Role", "Task", "Tensor"]
