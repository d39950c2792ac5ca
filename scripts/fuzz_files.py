"""The fuzzer's family of owners' files, and of their schemas."""

import io
import json
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import privacyguard as pg
from harness import tables

_TEXTS = [
    b'T\n\nid,Rate,,2020\n,Speed,Price,Response\n1,"1,2",($3.50),5%\n2,3,+4,1%\n\nc,d\nx,14MAR24\n',
    b'"a" "b"\n"1" NA "x"\n"2" 1.10 "14.03.2024 9:30 GMT+1"\nTotal 3\n',
    b'{"a": [{"x": 1.5}], "b": {"c": "x"}}\n{"a": [], "b": null, "d": true}\n',
    b'{"data": [{"a": 1, "b": [1, 2]}, {"a": 2}]}',
]
_SCHEMA = {
    "fields": [
        {"name": "id", "type": "year", "constraints": {"unique": True, "minimum": "0"}},
        {"name": "weight", "type": "number", "bareNumber": False, "missingValues": ["x"]},
        {"name": "ward", "constraints": {"pattern": ".+", "maxLength": 9}},
        {"name": "day", "type": "date", "format": "%Y-%m-%d", "trueValues": []},
    ],
    "primaryKey": "id",
}
_SLOW = ("sav", "dta", "xpt")  # each starts a process


@cache
def _sample(name):
    return tables.FORMATS[name]()


def files(chance, damaged, reshaped):
    name = chance.choice([n for n in tables.FORMATS if n not in _SLOW or chance.random() < 0.1])
    data, schema = _sample(name) if chance.random() < 0.6 else chance.choice(_TEXTS), None
    if (move := chance.random()) < 0.15:
        data, schema = _sample(name), json.dumps(reshaped(chance, _SCHEMA))
    elif data.startswith(b"PK") and move < 0.8:  # inside, or the checksum would end it
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {each: archive.read(each) for each in archive.namelist()}
        hit = chance.choice(sorted(members))
        data = tables.zipped(**members | {hit: damaged(chance, members[hit])})
    else:
        data, schema = damaged(chance, data), json.dumps(_SCHEMA) if move > 0.85 else None
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(data)
        (described := Path(folder, "schema")).write_text(schema or "", encoding="utf-8")
        pg.inspect(path, described if schema else None)
    return "accepted"
