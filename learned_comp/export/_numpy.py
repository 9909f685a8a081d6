"""NPZ: the tables, the decision table, and the decoder's arrays with a NumPy module that runs them."""

from learned_comp.codebook import Codebook, Program, StoredFrontEnd
from learned_comp.export import _source
from learned_comp.export._common import Files, fields, npz, table_fields, table_or_note, template
from learned_comp.export._front_end import front_arrays, held_front_end, python_receiver
from learned_comp.export._precoder import held_precoder, precoder_arrays, python_precoder


def module(codebook: Codebook, loading: str, front: StoredFrontEnd | None, precoder: Program | None) -> str:
    """`loading` is its first lines, which import NumPy and set the arrays `w`."""
    program = codebook.decoder.program
    values = {"body": _source.body(program, "numpy", 4), "piece": _source.piece(program), "width": program.width}
    decoder = template(
        "numpy.py.txt", loading=loading, plain=codebook.decoder.plain, results=program.widths[-1], **values
    )
    receiver = python_receiver(front, "numpy_receiver.py.txt", "numpy")
    return decoder + receiver + python_precoder(precoder, "numpy_precoder.py.txt", "numpy")


def write(codebook: Codebook, stem: str, notes: list[str]) -> Files:
    arrays = fields(codebook) | table_fields(table_or_note(codebook, notes)) | _source.arrays(codebook.decoder.program)
    notes.append(f"{stem}_numpy.py runs the exact decoder with NumPy alone.")
    front, precoder = held_front_end(codebook, "receive()", notes), held_precoder(codebook, "precode()", notes)
    arrays |= front_arrays(front) | precoder_arrays(precoder)
    loading = template("numpy_beside.py.txt", stem=stem)
    return {f"{stem}.npz": npz(arrays), f"{stem}_numpy.py": module(codebook, loading, front, precoder)}
