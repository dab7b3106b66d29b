"""Formats that are not read. They are named, since as CSV they would give nonsense."""

import re

EXPORT = "save the table as CSV or Parquet"
UNPACK = "unpack it first"
SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file: save it as .xlsx or CSV",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file: save it with -v7",
    rb"\x89HDF": f"HDF5: {EXPORT}",
    rb"CDF[\x01\x02\x05]": f"NetCDF: {EXPORT}",
    rb"SQLite format 3": f"an SQLite database: {EXPORT}",
    rb".{8}DUCK\W": f"a DuckDB database: {EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which is never loaded: {EXPORT}",
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": f"R data: {EXPORT}",
    rb"\$FL[23]@": f"an SPSS file: {EXPORT}",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": f"a Stata file: {EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file: {EXPORT}",
    rb"ORC[\0-\x08\n\x0b\x0e-\x1f]": f"ORC: {EXPORT}",
    rb"Obj\x01": f"Avro: {EXPORT}",
    rb"FEA1\W": f"Feather version 1: {EXPORT}",
    rb".{4}\0{4}\{\"": "safetensors: save the array as .npy",
    rb"%PDF-": f"a PDF: {EXPORT}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture: save its pixels as .npy",
    rb".{257}ustar": f"a tar archive: {UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": f"packed by 7-Zip, RAR or Zstandard: {UNPACK}",
}
TEXTS = {
    r"\s*<(\?xml|!doctype|!--|\w[\w:.-]*(\s+[\w:]+=|>\s*<))": f"XML or HTML: {EXPORT}",
    r"%%MatrixMarket": "a Matrix Market file: save it with scipy.sparse.save_npz",
    r"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
    r"(---\s*\n|%YAML)|(\w+:\s*\n)?\s*- +(- |\[|\w+: )": f"YAML: {EXPORT}",
    r"(--.*\n|\s)*(create table|insert into|begin transaction)\b": f"SQL: {EXPORT}",
    r"\s*\\begin\{": f"LaTeX: {EXPORT}",
    r"ply\nformat |# \.PCD": f"a point cloud in PLY or PCD: {EXPORT}",
    r"\s*(\w+ *(=|<-) *)?(\w*\()?\s*(\[[\s\[(]*[-.\d]+\s*[, ]|\(\s*[-.\d]+,? +[-.\d])": (
        f"a printed list or array that is not valid JSON: {EXPORT}"
    ),
}


def refuse_foreign_bytes(start: bytes) -> None:
    for pattern, name in SIGNATURES.items():
        if re.match(pattern, start, re.DOTALL):
            raise ValueError(f"it is {name}")


def refuse_foreign_text(start: str) -> None:
    for pattern, name in TEXTS.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise ValueError(f"it is {name}")
