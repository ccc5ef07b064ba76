"""The four methods that the paper compares itself with.

Each takes and returns grey pictures ``(..., H, W)`` on [0, 1], and has no gradient. Its parameters
are the paper's, which refer to values from 0 to 255. The paper only cites these methods, so all but
`dtcwt` are our readings of their papers.
"""

from .framelets import edge_driven_wavelet_frame, l0_wavelet_frame
from .wavelets import dtcwt, lchmm

__all__ = ["dtcwt", "edge_driven_wavelet_frame", "l0_wavelet_frame", "lchmm"]
