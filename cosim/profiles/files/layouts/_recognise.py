"""Which format and layout a file has."""

import hashlib

from cosim.core._text import read_bytes
from cosim.profiles.files._recording import Recording
from cosim.profiles.files._request import ROLES, Request
from cosim.profiles.files.layouts._day_rows import read_day_rows
from cosim.profiles.files.layouts._nem12 import read_nem12
from cosim.profiles.files.layouts._time_rows import read_time_rows
from cosim.profiles.files.layouts._weather import read_weather
from cosim.profiles.files.tables._columns import find_columns
from cosim.profiles.files.tables._delimited import read_delimited, to_utf8
from cosim.profiles.files.tables._parquet import PARQUET, read_parquet
from cosim.profiles.files.tables._unpack import ZIP, unpack
from cosim.profiles.files.tables._workbook import read_workbook


def read_recording(request: Request) -> tuple[Recording, str]:
    """Return a file's series and its SHA-256."""
    # One name holds the content as it is unpacked and decoded, so that each earlier form is freed.
    data = read_bytes(request.path, ROLES[request.kind])
    digest = hashlib.sha256(data).hexdigest()
    data = unpack(data, request)
    if data.startswith(PARQUET) and b"\0" in data[:4096]:
        table = read_parquet(data, request)
    else:
        if data.startswith(ZIP):
            sheet = read_workbook(data, request)
        else:
            data, encoding = to_utf8(data)
            if weather := read_weather(data, request):
                return weather, digest
            sheet = read_delimited(data, encoding, request)
        if meter_data := read_nem12(sheet.rows, request):
            return meter_data, digest
        table = find_columns(sheet, request)
    del data
    return read_day_rows(table, request) or read_time_rows(table, request), digest
