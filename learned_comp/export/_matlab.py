"""MAT: the same arrays as NPZ, a decoding function and an example script, for MATLAB and Octave."""

import io

from scipy.io import savemat

from learned_comp.codebook._codebook import Codebook
from learned_comp.export import _source
from learned_comp.export._common import Files, fields, identifier, note_front_end, table_fields, table_or_note, template


def write(codebook: Codebook, stem: str, notes: list[str]) -> Files:
    program, name, data = codebook.decoder.program, identifier(stem), io.BytesIO()
    arrays = fields(codebook) | table_fields(table_or_note(codebook, notes)) | _source.arrays(program)
    arrays["function_name"] = arrays.pop("function")  # a keyword there
    kinds = {"i": float, "b": float, "U": object}  # MATLAB's integers are contagious, and its strings pad to one length
    savemat(
        data,
        {key: value.astype(kinds.get(value.dtype.kind, value.dtype)) for key, value in arrays.items()},
        do_compression=True,
    )
    note_front_end(codebook, notes)
    if not codebook.decoder.plain:
        receive = f"received = ones(1, {program.width});  % put your receiver's features here"
    elif codebook.intensity:
        receive = "received = round({!r} * real(total) + {!r});  % the mean counts".format(
            *map(float, codebook.receiver.counting)
        )
    else:
        receive = "received = total + sqrt(10^(-w.point / 10) / 2) * complex(randn(size(total)), randn(size(total)));"
    return {
        f"{stem}.mat": data.getvalue(),
        f"{name}_decode.m": template(
            "decode.m.txt", name=name, width=program.width, body=_source.body(program, "matlab", 2)
        ),
        f"{name}_example.m": template("example.m.txt", name=name, stem=stem, receive=receive),
    }
