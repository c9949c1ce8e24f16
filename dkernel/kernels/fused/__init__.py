"""The two passes over the rows that take most of a fit's time: a kernel expansion, and a Gram matrix.

For a `Radial` kernel, compiled loops keep a tile of rows by centres in registers through the distance, the kernel and
the sum or the Gram update. Any other kernel, and any installation without those loops, takes their NumPy twin.
"""

from dkernel.kernels.fused.design import DesignMatrix
from dkernel.kernels.fused.dispatch import kernel_path
from dkernel.kernels.fused.expansion import expand

__all__ = ["DesignMatrix", "expand", "kernel_path"]
