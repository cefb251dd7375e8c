"""Which format and layout a file has."""

from cosim.profiles.files._recording import Recording
from cosim.profiles.files._request import Request
from cosim.profiles.files.layouts._day_rows import read_day_rows
from cosim.profiles.files.layouts._nem12 import read_nem12
from cosim.profiles.files.layouts._time_rows import read_time_rows
from cosim.profiles.files.layouts._weather import read_weather
from cosim.profiles.files.tables._columns import find_columns
from cosim.profiles.files.tables._delimited import read_delimited, to_utf8
from cosim.profiles.files.tables._parquet import PARQUET, read_parquet
from cosim.profiles.files.tables._unpack import ZIP, unpack
from cosim.profiles.files.tables._workbook import read_workbook


def read_recording(data: bytes, request: Request) -> Recording:
    data = unpack(data, request)
    if data.startswith(PARQUET) and b"\0" in data[:4096]:
        table = read_parquet(data, request)
    else:
        if data.startswith(ZIP):
            sheet = read_workbook(data, request)
        else:
            data, encoding = to_utf8(data)
            if weather := read_weather(data, request):
                return weather
            sheet = read_delimited(data, encoding, request)
        if meter_data := read_nem12(sheet.rows, request):
            return meter_data
        table = find_columns(sheet, request)
    return read_day_rows(table, request) or read_time_rows(table, request)
