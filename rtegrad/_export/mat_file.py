"""A result as one MATLAB file, of the version that `save -v7` writes."""

from pathlib import Path
from typing import IO

import numpy as np
from scipy.io import savemat

from rtegrad._errors import InputError
from rtegrad._export.mat_values import Records, variable
from rtegrad._input.spelling import in_bytes
from rtegrad._results.folder import write_whole
from rtegrad._results.result import Result

_MOST_BYTES = 2**31 - 2**10  # of one variable, apart from its header


def write_mat(result: Result, folder: Path) -> list[Path]:
    for name, values in result.arrays.items():
        if values.nbytes > _MOST_BYTES:
            raise InputError(
                f"{name}: it takes {in_bytes(values.nbytes)}, and MATLAB reads at most 2 GB in one "
                "variable of such a file. Export as nifti, which MATLAB's niftiread reads."
            )
    summary = dict(result.summary)
    # A user's names need not be valid as the names of fields.
    if tissues := summary.get("tissues"):
        summary["tissues"] = Records({"label": int(n), "name": one} for n, one in tissues.items())
    if fitted := summary.get("fitted"):
        summary["fitted"] = Records({"name": name} | row for name, row in fitted.items())
    if placement := summary.get("nifti"):
        summary["nifti"] = {name: np.array(one, float) for name, one in placement.items()}

    def write(file: IO[bytes]) -> None:
        savemat(file, result.arrays, do_compression=True, oned_as="column")
        file.write(variable("summary", summary))

    write_whole(path := folder / "result.mat", write)
    return [path]
