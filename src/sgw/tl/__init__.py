"""Tools: align data sets, then carry things across."""

from sgw.tl._align import align
from sgw.tl._align_each import align_each
from sgw.tl._concat import concat
from sgw.tl._integrate import integrate
from sgw.tl._register import register
from sgw.tl._rho_path import rho_path
from sgw.tl._strip import strip
from sgw.tl._transfer import transfer

__all__ = ["align", "align_each", "concat", "integrate", "register", "rho_path", "strip", "transfer"]
