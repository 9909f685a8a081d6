"""NPZ: the tables, the decision table, and the decoder's arrays with a NumPy module that runs them."""

from learned_comp.codebook._codebook import Codebook
from learned_comp.export import _source
from learned_comp.export._common import Files, fields, note_front_end, npz, table_fields, table_or_note, template


def module(codebook: Codebook, stem: str) -> str:
    program = codebook.decoder.program
    values = {"body": _source.body(program, "numpy", 4), "piece": _source.piece(program), "width": program.width}
    return template("numpy.py.txt", stem=stem, **values)


def write(codebook: Codebook, stem: str, notes: list[str]) -> Files:
    arrays = fields(codebook) | table_fields(table_or_note(codebook, notes)) | _source.arrays(codebook.decoder.program)
    notes.append(f"{stem}_numpy.py runs the exact decoder with NumPy alone.")
    note_front_end(codebook, notes)
    return {f"{stem}.npz": npz(arrays), f"{stem}_numpy.py": module(codebook, stem)}
