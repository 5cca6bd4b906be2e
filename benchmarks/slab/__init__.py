"""What detectors read on a uniform slab with no sides, found without any of rtegrad's code.

slab = Slab(thickness=10, sigma=5, absorption=0.02, anisotropy=0.8, index=1.4,
            detectors=(Detector(radius=1, offset=8),), gates=(0, 0.2, 0.5, 1))
value, error = answer(slab)["sigma"]
"""

from benchmarks.slab.description import QUANTITIES, Answer, Detector, Estimate, Slab
from benchmarks.slab.refinement import answer

__all__ = ["QUANTITIES", "Answer", "Detector", "Estimate", "Slab", "answer"]
